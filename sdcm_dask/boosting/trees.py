"""LightGBM: grow one model for each fold, all to the same length, and predict with them.

LightGBM keeps one thread count for the whole process, and crashes if another thread changes it during a call. So
every call here asks for one thread, and the folds' models run side by side.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import call
from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.kernels.family import Derivatives, Family
from sdcm_dask.kernels.logistic import LOGISTIC, Logistic
from sdcm_dask.kernels.threads import in_threads

Array = np.ndarray

_EVERY_CALL = {"num_threads": 1, "verbose": -1}
TREE_SETTINGS = _EVERY_CALL | {
    "objective": "binary",
    "metric": "binary_logloss",
    "lambda_l2": 10,
    "feature_fraction": 0.4,
    "bagging_fraction": 0.8,
    "bagging_freq": 1,
    "bin_construct_sample_cnt": 50_000,
    "deterministic": True,
    "force_col_wise": True,
}
_OWN_LOSS = {"objective": "none", "metric": "None", "max_delta_step": 2}
_FEW = 3000
_FEW_ROWS = {"extra_trees": True, "min_data_in_leaf": 5, "num_leaves": 24}
"""With few rows, random thresholds and small leaves give smoother sums, which suit what a linear model leaves."""
_MOST_TREES = 2000
_PATIENCE = 30  # Trees without a gain before the growing stops, or a fifth of those so far.
_LEAVES = (7, 31)
_RATES, _MANY_ROWS = (0.05, 0.15), 30_000  # With more rows, longer steps lose little, and save trees.
_TREE = re.compile(r"split_feature=(.*)\nsplit_gain=.*\nthreshold=(.*)\ndecision_type=(?P<kinds>.*)")
_ON_CATEGORY, _BLANKS_GO_LEFT, _BLANKS_ARE_NAN, _SAW_BLANKS = (
    1,
    2,
    8,
    12,
)  # The bits of a split's decision type.


def lightgbm() -> Any:
    """The library, which only this model needs."""
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        raise InputError(
            f"Boosted needs LightGBM, which did not load ({error}). Install it with `pip install lightgbm`, and the "
            "system's OpenMP library: libgomp1 on Debian and Ubuntu, libgomp on Red Hat, libomp on macOS."
        ) from None
    return lightgbm


class Labels(NamedTuple):
    """One for each node. The `family` takes an `eta` for each of a node's rows in turn."""

    outcome: Array
    weight: Array
    fold: Array
    family: Family = LOGISTIC

    def of(self, nodes: Array) -> "Labels":
        return Labels(self.outcome[nodes], self.weight[nodes], self.fold[nodes], self.family)

    def derivatives(self, eta: Array) -> Derivatives:
        return self.family.derivatives(self.outcome, self.weight, eta)


def starts_from_linear(family: Family) -> bool:
    """Whether the trees add to a linear model's prediction. For a yes/no label they start from a constant."""
    return not isinstance(family, Logistic)


def label_classes(family: Family, outcomes: Array) -> Array:
    """1 for the positives of a yes/no label, and 0 for any other label."""
    return np.zeros(len(outcomes), np.int8) if starts_from_linear(family) else outcomes


class _Growing:
    """One fold's model. LightGBM knows the loss of a yes/no label, and is given the derivatives of any other."""

    def __init__(self, booster: Any, trained: Labels, judged: Labels) -> None:
        self.booster, self.trained, self.judged = booster, trained, judged
        columns = booster.train_set
        self.can_split = any(columns.feature_num_bin(k) for k in range(columns.num_feature()))

    def add_tree(self) -> float:
        """Returns the mean loss of the labels that are left out."""
        if not starts_from_linear(self.trained.family):
            return add_tree(self.booster)
        if self.can_split:  # With a loss of our own, LightGBM fails if no column can be split.
            self.booster.update(fobj=lambda eta, _: self.trained.derivatives(eta)[1:])
        return float(self.booster.eval_valid(self._loss)[0][2])

    def _loss(self, eta: Array, _: Any) -> tuple[str, float, bool]:
        return "loss", self.judged.derivatives(eta)[0] / self.judged.weight.sum(), False


class Grown(NamedTuple):
    """Each fold's model as LightGBM's text, their length, and what the one that left a row out adds to it."""

    texts: list[str]
    trees: int
    held_out: Array


def grow(
    matrix: Callable[[int, Array], Array],
    labels: Labels,
    folds: int,
    categories: list[int],
    seed: int,
    threads: int,
    start: Callable[[int, Array], Array] | None = None,
) -> Grown:
    """`matrix(fold, nodes)` gives some nodes' rows as that fold's model may see them, and `start` their linear `eta`.

    The length is that with the least loss over all folds, which is steadier than a length for each.
    """
    library, (outcome, weight, fold_of, family) = lightgbm(), labels
    is_added = starts_from_linear(family)
    rarer = len(outcome) / 2 if is_added else np.bincount(outcome, minlength=2).min()
    leaves = int(np.clip(np.sqrt(rarer) / 3, *_LEAVES))
    rate = float(np.clip(_RATES[0] * np.sqrt(len(outcome) / _MANY_ROWS), *_RATES))
    models, means, lanes = [], [], len(matrix(0, np.arange(1)))
    for fold, fold_seed in enumerate(np.random.SeedSequence(seed).generate_state(folds) >> 1):
        settings = TREE_SETTINGS | {"num_leaves": leaves, "learning_rate": rate, "seed": int(fold_seed)}
        if is_added:
            settings |= _OWN_LOSS | (_FEW_ROWS if len(outcome) * lanes < _FEW else {})
        parts, split = list[Any](), (fold_of != fold, fold_of == fold)
        for nodes in split:
            shared = {
                "categorical_feature": categories,
                "params": settings,
                "reference": next(iter(parts), None),
            }
            columns = matrix(fold, nodes)
            if not parts:
                means.append(known_means(columns))
            if is_added and start:
                shared |= {"label": np.zeros(len(columns)), "init_score": start(fold, nodes)}
            else:
                shared |= {"label": outcome[nodes], "weight": weight[nodes]}
            parts.append(library.Dataset(columns, **shared).construct())
            del columns
        booster = library.Booster(settings, parts[0]).add_valid(parts[1], "left out")
        models.append(_Growing(booster, *map(labels.of, split)))
    boosters = [one.booster for one in models]
    lengths = grow_together(
        boosters, np.bincount(fold_of, weight, folds), threads, [one.add_tree for one in models]
    )
    texts = [
        with_blanks_as(booster.model_to_string(num_iteration=length), own)
        for booster, length, own in zip(boosters, lengths, means, strict=True)
    ]
    found = [Forest([text]).each(matrix(fold, fold_of == fold))[0] for fold, text in enumerate(texts)]
    return Grown(texts, max(lengths), in_node_order(found, fold_of))


def in_node_order(by_fold: Sequence[Array], fold_of: Array) -> Array:
    """A value for each row of each node in turn, from those of each fold's nodes."""
    joined = np.concatenate(by_fold).reshape(len(fold_of), -1)
    ordered = np.empty_like(joined)
    ordered[np.argsort(fold_of, kind="stable")] = joined
    return ordered.ravel()


def grow_together(
    boosters: Sequence[Any], shares: Array, threads: int, steps: Sequence[Callable[[], float]] = ()
) -> list[int]:
    """Add trees to all models while their loss on left-out rows, in these `shares`, falls. Returns their lengths.

    Each of the `steps` adds a tree to its model, and gives that loss. By default LightGBM's own loss serves.
    """
    least = np.inf
    best = 0
    lengths = [1] * len(boosters)
    steps = steps or [partial(add_tree, booster) for booster in boosters]
    with tree_threads(threads) as pool:
        for count in range(_MOST_TREES):
            if (loss := float(shares @ list(pool.map(call, steps)))) < least:
                least, best, lengths = loss, count, [one.current_iteration() for one in boosters]
            if count - best >= max(_PATIENCE, count // 5):
                break
    return lengths


def tree_threads(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "sdcm-trees", _silence)


def known_means(columns: Array) -> Array:
    known = ~np.isnan(columns)
    return np.sum(columns, axis=0, where=known, dtype=np.float64) / np.maximum(known.sum(0), 1)


def with_blanks_as(text: str, means: Array) -> str:
    """A model in which a blank goes the way of its column's mean, at each split that saw no blank in training.

    LightGBM would read such a blank as 0.
    """

    def mended(tree: re.Match[str]) -> str:
        kinds = []
        for column, threshold, kind in _splits(tree):
            if not kind & (_ON_CATEGORY | _SAW_BLANKS):
                kind = _BLANKS_ARE_NAN | (_BLANKS_GO_LEFT if means[column] <= threshold else 0)
            kinds.append(str(kind))
        return tree[0][: tree.start("kinds") - tree.start()] + " ".join(kinds)

    # The trees' sizes in bytes have changed, and LightGBM can do without them.
    return re.sub(r"tree_sizes=.*\n", "", _TREE.sub(mended, text), count=1)


def blank_as_zero(text: str) -> set[int]:
    """The columns whose blanks a model reads as 0 at some split, as one of format version 2 may."""
    splits = (split for tree in _TREE.finditer(text) for split in _splits(tree))
    return {column for column, _, kind in splits if not kind & (_ON_CATEGORY | _SAW_BLANKS)}


def _splits(tree: re.Match[str]) -> Iterator[tuple[int, float, int]]:
    columns, thresholds, kinds = (part.split() for part in tree.groups())
    return zip(map(int, columns), map(float, thresholds), map(int, kinds), strict=True)


def _silence() -> None:
    """Each thread has its own log level, which any call with settings sets."""
    lightgbm().Dataset(np.zeros((1, 1)), params=TREE_SETTINGS).construct()


def add_tree(booster: Any) -> float:
    booster.update()
    return float(booster.eval_valid()[0][2])


class Forest:
    """The folds' models, ready to predict. They read as many leading columns of a matrix as they were grown on."""

    def __init__(self, texts: Sequence[str]) -> None:
        self.boosters = [lightgbm().Booster(model_str=text) for text in texts]
        self.width = self.boosters[0].num_feature()

    def each(self, matrix: Array, threads: int = 1) -> Array:
        """The log-odds from each fold's model."""
        columns = np.ascontiguousarray(matrix[:, : self.width])
        jobs = [partial(one.predict, columns, raw_score=True, **_EVERY_CALL) for one in self.boosters]
        return np.array(in_threads(jobs, threads))

    def contributions(self, matrix: Array, quick: bool) -> Array:
        """What each column adds to the mean log-odds and, last, the baseline. If `quick`, one model serves a row."""
        found, count = np.zeros((len(matrix), self.width + 1)), len(self.boosters)
        for fold, booster in enumerate(self.boosters[: len(matrix) if quick else None]):
            rows = slice(fold, None, count) if quick else slice(None)
            columns = np.ascontiguousarray(matrix[rows, : self.width])
            found[rows] += booster.predict(columns, pred_contrib=True, **_EVERY_CALL) / (
                1 if quick else count
            )
        return found
