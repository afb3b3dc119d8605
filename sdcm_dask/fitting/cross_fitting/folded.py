"""Cross-fitting: each labelled node's offset from a fit that did not see its label.

A node's own offset has absorbed its label, so nothing that is judged by it can be trusted. Its left-out offset can.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from operator import getitem

import numpy as np

from sdcm_dask.fitting.folds import assign_folds, most_folds
from sdcm_dask.fitting.periods import just_before, period_starts
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.choices.problem import AnyFamily
from sdcm_dask.kernels.family import Loss
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.outcomes.scores import judging_step
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point, Solution, Variant, solve_variants
from sdcm_dask.solvers.admm.stop import Stop
from sdcm_dask.solvers.problems import cold_start, mean_outcome

FOLDS = 8
FEWEST_FOLDS = 3
_MANY_LABELS, _FOLDS_OF_MANY = 100_000, 5  # With so many labels, hiding a fifth loses little.
FOLD_TOL = 1e-3
"""The folds' offsets only feed a regression, so they need fewer digits than the fit's own."""


@dataclass(frozen=True)
class FoldedProblems:
    """The blocks' problems, with the fold of each of their rows."""

    tasks: Tasks
    store: Store
    problems: list[Handle]
    folds: list[Handle]
    count: int
    most: int
    """How many folds there could be: for a yes/no label, the labels of the rarer class."""
    with_young: "FoldedProblems | None" = None
    """The same with the young labels, which give the offsets evidence, and train nothing."""
    in_time: bool = False
    """Whether the folds are the periods in which the labels arrived, with -1 for those before the first. Hiding one
    then hides the later ones too."""

    @property
    def family(self) -> AnyFamily:
        return self.store.recipe.outcome.family

    @property
    def seen(self) -> "FoldedProblems":
        """With every label that a fit sees."""
        return self.with_young or self

    @property
    def judged(self) -> "FoldedProblems":
        """Without the labels that no fold leaves out."""
        return replace(self, problems=self.hiding(-1)) if self.in_time else self

    def hidden_with(self, fold: int) -> tuple[int, ...]:
        """The folds that the fit which leaves this one out does not see."""
        return tuple(range(fold, self.count)) if self.in_time else (fold,)

    def hiding(self, *hidden: int) -> list[Handle]:
        """The problems without these folds' labels."""
        return self.tasks.map("hide-fold", _without_folds, self.problems, self.folds, hidden=hidden)

    def cold_start(self, problems: list[Handle]) -> Point:
        return cold_start(self.store, mean_outcome(self.tasks, problems))

    def fits(
        self,
        penalty: Penalty,
        stop: Stop,
        starts: list[Point] | None = None,
        hidden: Sequence[tuple[int, ...]] = (),
    ) -> Iterator[Solution]:
        """Fit with each fold hidden, or with each set of folds in `hidden`, as lanes.

        Starts must not have seen the hidden labels either, and by default are cold.
        """

        def variant(lane: int, folds: tuple[int, ...]) -> Variant:
            losses = self.tasks.map(
                "hide-fold", _loss_without, self.seen.problems, self.seen.folds, hidden=folds
            )
            return Variant(losses, starts[lane] if starts else self.cold_start(self.hiding(*folds)))

        variants = starmap(variant, enumerate(hidden or list(map(self.hidden_with, range(self.count)))))
        return solve_variants(self.tasks, self.seen.problems, variants, penalty, stop)

    def sampled(self, values: list[Handle]) -> tuple["FoldedProblems", list[Handle]]:
        """With no more rows than one process may judge, and the `values` of those rows."""
        tasks = self.tasks
        if (step := judging_step(sum(tasks.run("count-labels", len, self.folds)))) == 1:
            return self, values
        rows = tasks.map("sample-rows", _spaced_rows, self.folds, step=step)
        problems = tasks.map("sample-rows", _part, self.problems, rows)
        folds, values = (tasks.map("sample-rows", getitem, one, rows) for one in (self.folds, values))
        return replace(self, problems=problems, folds=folds), values

    def keep_left_out(self, kept: list[Handle] | None, fold: int, offsets: list[Handle]) -> list[Handle]:
        """Add one fold's left-out offsets to those `kept` so far, which have a value for each row."""
        earlier = kept or [None] * len(self.problems)
        return self.tasks.map(
            "left-out-offsets", _kept, self.problems, self.folds, earlier, offsets, fold=fold
        )


@dataclass(frozen=True)
class CrossFit:
    """`left_out` has each block's left-out offsets, one for each row of its problem."""

    folded: FoldedProblems
    left_out: list[Handle]
    converged: bool
    of_seen: list[Handle]
    """Likewise for the rows of `folded.seen`."""
    coefficients: list[np.ndarray]
    """Those of each fold's fit."""


def fold_problems(spec: Spec, training: Training, folds: int, draw: int) -> FoldedProblems:
    """Split the labels into `folds`, or into fewer if a class has fewer labels. `draw` tells splits apart."""
    problems, _ = training.problems(spec)
    by_node, count, most = assign_folds(training, folds, (spec.seed, 0, draw), FEWEST_FOLDS)
    by_row = training.tasks.map("fold-rows", _on_rows, problems, by_node)
    return FoldedProblems(training.tasks, training.store, problems, by_row, count, most)


def forward_problems(spec: Spec, training: Training, count: int) -> FoldedProblems | None:
    """Split the labels into at most so many periods. None without times, or if the labels are too few."""
    if not (starts := period_starts(training, count)):
        return None
    tasks, store, (problems, _) = training.tasks, training.store, training.problems(spec)
    folds = tasks.map("fold-rows", _periods, store.numbers, problems, store=store, starts=starts)
    return FoldedProblems(tasks, store, problems, folds, len(starts), most_folds(training), in_time=True)


def with_young_folds(spec: Spec, training: Training, folded: FoldedProblems) -> FoldedProblems:
    """Add the graph's young labels, each in a random fold."""
    if (problems := training.evidence(spec)) is None:
        return folded
    store, shared = training.store, {"count": folded.count, "salt": np.uint64(spec.seed)}
    given = store.numbers, folded.problems, folded.folds, problems
    folds = folded.tasks.map("fold-rows", _young_folds, *given, store=store, **shared)
    return replace(folded, with_young=replace(folded, problems=problems, folds=folds))


def fold_count(store: Store) -> int:
    return _FOLDS_OF_MANY if sum(block.labeled for block in store.blocks) >= _MANY_LABELS else FOLDS


def fold_stop(spec: Spec) -> Stop:
    """Under a large lam the offsets are small, and the calibration stretches them, so they need more digits."""
    return Stop(max(spec.tol, FOLD_TOL / max(spec.penalty.lam, 1)), spec.max_rounds, summed=True)


def cross_fit(spec: Spec, folded: FoldedProblems, title: str | None = None) -> CrossFit:
    left_out = of_seen = None
    converged, coefficients = True, []
    with Progress(title, folded.count) as progress:
        for fold, solution in enumerate(folded.fits(spec.penalty, fold_stop(spec))):
            left_out = folded.keep_left_out(left_out, fold, solution.offsets)
            of_seen = (
                folded.seen.keep_left_out(of_seen, fold, solution.offsets) if folded.with_young else left_out
            )
            converged = converged and solution.converged
            coefficients.append(solution.coefficients)
            progress.step(f"{fold + 1} of {folded.count} folds done")
    return CrossFit(folded, left_out or [], converged, of_seen or [], coefficients)


def _young_folds(
    block: int, mature: Problem, folds: np.ndarray, seen: Problem, store: Store, count: int, salt: np.uint64
) -> np.ndarray:
    by_node = (random_by_id(block, store, salt) % np.uint64(count)).astype(folds.dtype)
    by_node[mature.rows] = folds
    return by_node[seen.rows]


def _periods(block: int, problem: Problem, store: Store, starts: list[float]) -> np.ndarray:
    """The last of the `starts` at which each label was still unknown."""
    unknown = [
        np.isnan(replace(store, moment=just_before(start)).outcomes(block)[problem.rows]) for start in starts
    ]
    return (np.sum(unknown, axis=0) - 1).astype(np.int8)


def _spaced_rows(folds: np.ndarray, step: int) -> np.ndarray:
    return np.arange(0, len(folds), step)


def _part(problem: Problem, rows: np.ndarray) -> Problem:
    return problem.part(rows)


def _on_rows(problem: Problem, values: np.ndarray) -> np.ndarray:
    return values[problem.rows]


def _loss_without(problem: Problem, folds: np.ndarray, hidden: tuple[int, ...]) -> Loss:
    """Weights of 0 hide the labels, so that all folds share the terms and the edges."""
    return problem.labels._replace(weights=problem.labels.weights * ~np.isin(folds, hidden))


def _without_folds(problem: Problem, folds: np.ndarray, hidden: tuple[int, ...]) -> Problem:
    return problem._replace(loss=_loss_without(problem, folds, hidden))


def _kept(
    problem: Problem, folds: np.ndarray, earlier: np.ndarray | None, offsets: np.ndarray, fold: int
) -> np.ndarray:
    return in_fold(folds, offsets[problem.rows], 0.0 if earlier is None else earlier, fold)


def in_fold(folds: np.ndarray, new: np.ndarray, kept: np.ndarray | float, fold: int) -> np.ndarray:
    """The rows of `new` in one fold, and those `kept` in the others."""
    return np.where((folds == fold).reshape(-1, *[1] * (new.ndim - 1)), new, kept)
