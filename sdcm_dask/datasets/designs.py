"""Small synthetic experiments with latent classes, as pandas frames with the columns `id`, `label`, `x0`, ...

The paper is Zhang, Fountoulakis, Cao, Mahoney and Pozdnoukhov, "Social Discrete Choice Models".
"""

import math
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from sdcm_dask.datasets.dataset import Dataset
from sdcm_dask.datasets.sampling import MAX_NODES, NO_LINKS, draw_labels, ends, link, top_up, uniform_links
from sdcm_dask.errors import InputError
from sdcm_dask.rules import SHARE, whole

_FIRST_SLOPES = np.array([[3.0, 0, 1], [-3, 0, 1], [0, 3, -1]])
_MAX_CLASSES = 100
_ANYWHERE_SHARE = 0.1
_CERTAIN_OFFSET = 40.0  # Its probability rounds to 1 in double precision.


def planted_classes(
    classes: int = 2,
    seed: int = 0,
    *,
    nodes: int = 6_000,
    groups: int = 60,
    edges: int = 30_000,
    labeled: float = 0.7,
) -> Dataset:
    """Generate groups of equal size, each of a random class, where only the slopes differ by class.

    A tenth of the edges go anywhere, and the others stay in a group. There are three standard normal
    features, and no intercepts or offsets. The first classes have the slopes (3, 0, 1), (-3, 0, 1) and
    (0, 3, -1); further ones are as long, and each as far as it can be from those before it.

    Parameters
    ----------
    classes
        The number of latent classes.
    seed
        Fixes everything random.
    nodes
        The number of nodes.
    groups
        The number of groups, which are the `community` of `truth`.
    edges
        The number of distinct undirected edges, at most that of the pairs inside groups.
    labeled
        The share of nodes whose label is known.

    Returns
    -------
    Dataset
        The nodes, the edges and the planted truth, as pandas frames.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> data.nodes.shape, data.edges.shape
    ((200, 5), (600, 2))
    >>> data.coefficients.query("term == 'x0'")["value"].tolist()
    [3.0, -3.0]
    """
    whole(1, _MAX_CLASSES).check("classes", classes)
    whole(2, MAX_NODES).check("nodes", nodes)
    whole(1, nodes).check("groups", groups)
    SHARE.check("labeled", labeled)
    rng = _generator(seed)
    positions = np.arange(nodes)
    group = positions * groups // nodes
    rank = positions - np.searchsorted(group, group)
    whole(0, int(rank.sum())).check("edges", edges)
    inside = round((1 - _ANYWHERE_SHARE) * edges)
    links = top_up(NO_LINKS, inside, partial(uniform_links, positions, rank, rng), rng)
    links = top_up(links, edges, partial(uniform_links, positions, positions, rng), rng)
    return _assemble(
        links,
        features=rng.standard_normal((nodes, 3)),
        slopes=_distinct_slopes(classes),
        offset=np.zeros(nodes),
        community=group,
        latent_class=rng.integers(classes, size=groups)[group],
        labeled=labeled,
        rng=rng,
    )


def paper_connectivity(beta: float, seed: int = 0) -> Dataset:
    """Generate the paper's first synthetic design: the class is the label, and the features say nothing.

    300 labelled nodes form three equal communities, two of class 0 and one of class 1. A pair is linked
    with probability 0.2 in a community, 0.01 elsewhere in a class, and `beta` across classes. The two
    features come from one of two Gaussians, chosen at random. Offsets of -40 and 40 make labels certain.

    Parameters
    ----------
    beta
        The probability of an edge between two nodes of different classes.
    seed
        Fixes everything random.

    Returns
    -------
    Dataset
        The nodes, the edges and the planted truth, as pandas frames.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.paper_connectivity(beta=0.01)
    >>> data.truth.groupby("community")["label"].mean().tolist()
    [0.0, 0.0, 1.0]
    """
    SHARE.check("beta", beta)
    rng = _generator(seed)
    community = np.arange(300) // 100
    latent_class = community // 2
    chances = np.array([[0.2, 0.01, beta], [0.01, 0.2, beta], [beta, beta, 0.2]])
    return _assemble(
        _block_model(community, chances, rng),
        features=rng.normal(rng.choice([-1.0, 1.0], (300, 1)), 1, (300, 2)),
        slopes=np.zeros((2, 2)),
        offset=_CERTAIN_OFFSET * (2 * latent_class - 1),
        community=community,
        latent_class=latent_class,
        labeled=1,
        rng=rng,
    )


def paper_preferences(norm: float, zero_mean: bool = False, seed: int = 0) -> Dataset:
    """Generate the paper's second synthetic design: two classes with opposite slopes of length `norm`.

    200 labelled nodes form two equal classes. A pair is linked with probability 0.2 in a class and 1e-4
    across. Offsets are standard normal, and there are two Gaussian features.

    The paper does not give that Gaussian, and its results need a mean other than zero. By default the
    mean is the unit vector along class 0's slopes and the standard deviation 0.3, so that the class all
    but decides the label at `norm=10`. With `zero_mean` the features are standard normal: each class is
    then half positive, and only a model that recovers the classes can predict.

    Parameters
    ----------
    norm
        The Euclidean length of each class's slopes.
    zero_mean
        Whether the features are standard normal, instead of centred along class 0's slopes.
    seed
        Fixes everything random.

    Returns
    -------
    Dataset
        The nodes, the edges and the planted truth, as pandas frames.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.paper_preferences(norm=10)
    >>> data.coefficients.query("term == 'x0'")["value"].round(2).tolist()
    [7.07, -7.07]
    """
    if not isinstance(norm, Real) or not 0 <= norm < math.inf:
        raise InputError(f"norm must be a finite number of at least 0, not {norm!r}.")
    rng = _generator(seed)
    latent_class = np.arange(200) // 100
    direction = np.full(2, 0.5**0.5)
    noise = rng.standard_normal((200, 2))
    return _assemble(
        _block_model(latent_class, np.array([[0.2, 1e-4], [1e-4, 0.2]]), rng),
        features=noise if zero_mean else direction + 0.3 * noise,
        slopes=np.outer([norm, -norm], direction),
        offset=rng.standard_normal(200),
        community=latent_class,
        latent_class=latent_class,
        labeled=1,
        rng=rng,
    )


def _generator(seed: int) -> np.random.Generator:
    whole(0).check("seed", seed)
    return np.random.default_rng(seed)


def _distinct_slopes(classes: int) -> np.ndarray:
    candidates = np.random.default_rng(0).standard_normal((2_000, 3))
    candidates *= np.linalg.norm(_FIRST_SLOPES[0]) / np.linalg.norm(candidates, axis=1, keepdims=True)
    slopes = _FIRST_SLOPES
    while len(slopes) < classes:
        slopes = np.vstack([slopes, candidates[(candidates @ slopes.T).max(axis=1).argmin()]])
    return slopes[:classes]


def _block_model(community: np.ndarray, chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    later, earlier = np.tril_indices(len(community), -1)
    return link(later, earlier)[rng.random(len(later)) < chances[community[later], community[earlier]]]


def _assemble(
    links: np.ndarray,
    *,
    features: np.ndarray,
    slopes: np.ndarray,
    offset: np.ndarray,
    community: np.ndarray,
    latent_class: np.ndarray,
    labeled: float,
    rng: np.random.Generator,
) -> Dataset:
    """Draw the labels, and give the nodes ids in a random order, by which the rows are sorted."""
    probability, label, seen = draw_labels(
        (features * slopes[latent_class]).sum(axis=1) + offset, labeled, rng
    )
    ids = rng.permutation(len(label))
    terms = [f"x{j}" for j in range(features.shape[1])]
    nodes = {"id": ids, "label": seen.to_pandas().astype("Int8"), **dict(zip(terms, features.T, strict=True))}
    truth = {
        "id": ids,
        "label": label,
        "probability": probability,
        "offset": offset,
        "community": community,
        "class": latent_class,
    }
    later, earlier = ends(rng.permutation(links))
    coefficients = [
        (number, term, value)
        for number, row in enumerate(slopes)
        for term, value in zip(["intercept", *terms], [0.0, *row], strict=True)
    ]
    return Dataset(
        nodes=pd.DataFrame(nodes).sort_values("id", ignore_index=True),
        edges=pd.DataFrame({"src": ids[later], "dst": ids[earlier]}),
        truth=pd.DataFrame(truth).sort_values("id", ignore_index=True),
        coefficients=pd.DataFrame(coefficients, columns=["class", "term", "value"]),
        id="id",
        label="label",
    )
