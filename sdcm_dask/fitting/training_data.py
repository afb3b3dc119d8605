"""A graph opened for fitting, with some labels hidden, and the held-out labels that this leaves."""

import hashlib
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from sdcm_dask.fitting.spec import Spec
from sdcm_dask.graph.lookup import locate
from sdcm_dask.graph.sizing import block_demand, consensus_demand, held_bytes, lanes_that_fit
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.data import FitData
from sdcm_dask.kernels.choices.problem import AnyFamily, AnyProblem
from sdcm_dask.outcomes.outcome import Outcome, outcome_of
from sdcm_dask.runtime.cluster import room_for
from sdcm_dask.runtime.memory import block_budget, require_memory, tasks_that_fit
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.problems import Prior, cold_start, load_problems, mean_outcome
from sdcm_dask.solvers.young_labels import with_young_labels

if TYPE_CHECKING:
    from sdcm_dask.preparing.graph import Graph

_FEWEST_BLOCKS_EACH = 3  # In a task. It works on one at a time, and the others' arrays can spill meanwhile.


class Predictions(NamedTuple):
    """Held-out observations and their predictions, in the order that `Family.metrics` takes them."""

    outcome: np.ndarray
    weight: np.ndarray
    probability: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[Sequence[np.ndarray]]) -> "Predictions":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def log_likelihoods(self, family: AnyFamily) -> np.ndarray:
        return family.held_out_log_likelihood(self.outcome, self.probability)


class Judged(NamedTuple):
    """A fit's predictions for the tested labels, and whether every solve behind them converged."""

    predictions: Predictions
    converged: bool
    without_graph: np.ndarray | None = None
    """The probabilities of the same model without the graph, if they were asked for and it uses the graph."""


@dataclass
class Training:
    """A graph opened for fitting.

    `hidden` and `tested` have a mask for each block: the labels that the fit must not see, and those that judge it.
    """

    tasks: Tasks
    graph: "Graph"
    store: Store
    hidden: list[Handle] | None = None
    tested: list[Handle] | None = None
    hidden_digest: str = ""
    later: Store | None = None
    """The store that has the tested labels, if `store` is wound back to a moment before them."""
    began: float = field(default_factory=time.perf_counter)
    _loaded: dict[Prior | None, tuple[list[Handle], Any]] = field(default_factory=dict, init=False)

    @property
    def outcome(self) -> Outcome:
        return outcome_of(self.store.recipe)

    @property
    def masks(self) -> Sequence[Handle | None]:
        """`hidden`, as tasks take it."""
        return self.hidden or [None] * len(self.store.blocks)

    def simplest(self) -> "Training":
        """With the outcome's simplest form."""
        if (outcome := self.outcome.simplest()) is self.outcome:
            return self
        return replace(self, store=replace(self.store, recipe=replace(self.store.recipe, outcome=outcome)))

    def problems(self, spec: Spec) -> tuple[list[Handle], Any]:
        """The blocks' problems, and the mean of their outcomes. The latest are kept for the next fit."""
        if spec.prior not in self._loaded:
            self._loaded.clear()
            spec.check_kinds(self.store.kind_names)
            problems = load_problems(self.tasks, self.store, spec.prior, self.hidden)
            self.outcome.check_mean(mean := mean_outcome(self.tasks, problems))
            self._loaded[spec.prior] = problems, mean
        return self._loaded[spec.prior]

    def keep_problems(self, spec: Spec, problems: list[Handle], mean: Any) -> None:
        """Spare `problems` the loading, if they are at hand."""
        self._loaded = {spec.prior: (problems, mean)}

    def data(self, spec: Spec, left_out: list[Handle] | None = None) -> FitData:
        return FitData(
            self.tasks,
            self.store,
            self.problems(spec)[0],
            self.masks,
            left_out,
            has_offsets=bool(spec.prior),
            penalty=spec.penalty,
            stop=spec.stop,
            intervals=spec.intervals,
            errors=spec.errors,
        )

    def evidence(self, spec: Spec) -> list[Handle] | None:
        """The problems with the young labels too, from which the offsets come. None if those would add nothing."""
        problems, mean = self.problems(spec)
        if not self.store.has_young or spec.prior is None or spec.class_count > 1:
            return None
        start = cold_start(self.store, mean).coefficients
        return with_young_labels(self.tasks, self.store, problems, self.hidden, spec.alpha, start)

    @cached_property
    def tested_rows(self) -> list[Handle]:
        return self.tasks.map(
            "load-held-out",
            _tested_rows,
            self.store.numbers,
            self.tested or [],
            store=self.later or self.store,
        )

    def predictions(self, fitted: Fitted) -> Predictions:
        """A fit's probabilities for the tested labels."""
        given = self.tested_rows, fitted.blocks
        return Predictions.joined(
            self.tasks.run("score-held-out", _predict, *given, coefficients=fitted.coefficients)
        )

    def predictions_among(self, probabilities: list[Handle]) -> Predictions:
        """The tested labels, with their own out of each block's `probabilities` for all its nodes."""
        return Predictions.joined(self.tasks.run("score-held-out", _pick, self.tested_rows, probabilities))


@cache
def _native_threads() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def open_training(graph: "Graph", hide: Any = None, copies: float = 1) -> Iterator[Training]:
    """Check that a graph fits in memory `copies` times, and hide the labels of the ids in `hide`."""
    from sdcm_dask.preparing.graph import checked_store  # The scorer never loads Dask's frames.

    store = checked_store(graph)
    blocks = len(store.blocks)
    terms = store.recipe.coefficients - 1
    held = copies * held_bytes(store)
    weighted = store.weighted or bool(store.kinds)
    demand = partial(
        block_demand,
        terms=terms,
        weighted=weighted,
        blocks=blocks,
        fitting=True,
        observed=store.observation_bytes,
    )
    largest = max(demand(block.size, block.inner_ends + block.cut_ends) for block in store.blocks)
    here, on_worker = (consensus_demand(blocks, terms, int(copies) - 1, on_worker=on) for on in (False, True))
    room = room_for(held, max(largest, here), max(largest, on_worker).task_bytes)
    # Tasks and their kernels use every core, so BLAS threads would only crowd them.
    with room, _native_threads().limit(limits=1), store.witness.watching(rewritten_ok=hide is None):
        tasks = Tasks()
        checked_store(graph, tasks)
        require_memory(tasks, largest, here if tasks.client is None else on_worker)
        tasks = Tasks(
            rows_each=max(_FEWEST_BLOCKS_EACH, int(block_budget(tasks) // largest.task_bytes)),
            at_once=tasks_that_fit(largest.task_bytes, held + here.task_bytes),
            lanes=lanes_that_fit(tasks, store, held),
        )
        if hide is None:
            yield Training(tasks, graph, store)
            return
        positions = np.unique(locate(tasks, store, hide, "hide"))
        hidden = hide_positions(tasks, store, positions)
        yield Training(
            tasks, graph, store, hidden, hidden, hashlib.sha256(positions.tobytes()).hexdigest()[:16]
        )


def hide_positions(tasks: Tasks, store: Store, positions: np.ndarray) -> list[Handle]:
    """Each block's mask of the sorted `positions`."""
    pieces = np.split(positions, np.searchsorted(positions, [block.start for block in store.blocks[1:]]))
    rows = [(piece - block.start).astype(np.int32) for piece, block in zip(pieces, store.blocks, strict=True)]
    return tasks.map("hide-labels", _mask, rows, [block.nodes for block in store.blocks])


def _mask(rows: np.ndarray, nodes: int) -> np.ndarray:
    mask = np.zeros(nodes, bool)
    mask[rows] = True
    return mask


def _tested_rows(block: int, tested: np.ndarray, store: Store) -> AnyProblem:
    return store.recipe.outcome.load_rows(store, block, ~tested)


def _predict(problem: AnyProblem, fit: BlockFit, coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
    return problem.labels.predictions(fit.probability(problem, coefficients))[:3]


def _pick(problem: AnyProblem, probability: np.ndarray) -> tuple[np.ndarray, ...]:
    return problem.labels.predictions(probability[problem.rows])[:3]
