"""What a graph generator returns."""

from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True, eq=False)
class Dataset:
    """A synthetic graph, ready for `prepare(d.nodes, d.edges, id=d.id, label=d.label)`.

    `nodes`, `edges` and `truth` are pandas frames, or paths of Parquet folders where the generator
    takes a path.

    Attributes
    ----------
    nodes
        The id, the label (0, 1 or missing) and the features.
    edges
        `src` and `dst`, each undirected pair once.
    truth
        A row for each row of `nodes`: the id, the label (never missing), its `probability`, the
        planted `offset` and `community`, and `class` where there are latent classes.
    coefficients
        The planted `value` of each `term`, by `class` where there are latent classes.
    id
        The name of the id column.
    label
        The name of the label column.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> data
    Dataset(id='id', label='label')
    >>> list(data.truth.columns)
    ['id', 'label', 'probability', 'offset', 'community', 'class']
    """

    nodes: pd.DataFrame | str = field(repr=False)
    edges: pd.DataFrame | str = field(repr=False)
    truth: pd.DataFrame | str = field(repr=False)
    coefficients: pd.DataFrame = field(repr=False)
    id: str
    label: str
