"""A graph opened for fitting, with some labels hidden, and the held-out labels that this leaves."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from sdcm_dask.errors import InputError
from sdcm_dask.fitting.held_out import hide_positions, load_held_out, pick_held_out, predict_held_out
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.graph.graph import Graph, checked_store
from sdcm_dask.graph.lookup import locate
from sdcm_dask.graph.sizing import block_demand, consensus_demand, held_bytes, lanes_that_fit
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.choices.problem import AnyFamily
from sdcm_dask.runtime.cluster import room_for
from sdcm_dask.runtime.memory import block_budget, require_memory, tasks_that_fit
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.choice_problems import load_choice_problem, predict_choices
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.solvers.problems import cold_start, load_problems, mean_outcome
from sdcm_dask.solvers.young_labels import with_young_labels

_FEWEST_BLOCKS_EACH = 3  # In a task. It works on one at a time, and the others' arrays can spill meanwhile.


class Predictions(NamedTuple):
    """Held-out observations and their predictions, in the order that `Family.metrics` takes them."""

    outcome: np.ndarray
    weight: np.ndarray
    probability: np.ndarray

    def log_likelihoods(self) -> np.ndarray:
        """With choices, which have a pair as their outcome, the probability is that of what was chosen."""
        own = (
            self.probability
            if self.outcome.ndim > 1
            else np.where(self.outcome, self.probability, 1 - self.probability)
        )
        return np.log(np.maximum(own, 1e-15))


@dataclass
class Training:
    """A graph opened for fitting.

    `hidden` and `tested` have a mask for each block: the labels that the fit must not see, and those that judge it.
    """

    tasks: Tasks
    graph: Graph
    store: Store
    hidden: list[Handle] | None = None
    tested: list[Handle] | None = None
    hidden_digest: str = ""
    _loaded: dict[tuple, tuple[list[Handle], float]] = field(default_factory=dict, init=False)

    def problems(self, spec: Spec) -> tuple[list[Handle], float]:
        """The blocks' problems, and the mean of their outcomes. The latest are kept for the next fit."""
        if (key := (spec.family, spec.prior)) not in self._loaded:
            self._loaded.clear()
            spec.check_kinds(self.store.kind_names)
            choices = self.store.recipe.choices
            problems = load_problems(
                self.tasks, self.store, *key, self.hidden, load_choice_problem if choices else None
            )
            mean = mean_outcome(self.tasks, problems)
            if choices and np.isnan(mean).all():
                raise InputError(
                    "No choice is left to learn from: all are hidden or have weight 0. Keep some."
                )
            if not choices and not np.isfinite(spec.family.start(mean)):
                labels = self.store.recipe.outcome
                raise InputError(
                    f"No node with {labels.name} = {labels.positive if mean == 0 else labels.negative!r} is "
                    "left to learn from: all are hidden, too young or have weight 0. Keep labels of both classes."
                )
            self._loaded[key] = problems, mean
        return self._loaded[key]

    def evidence(self, spec: Spec) -> list[Handle] | None:
        """The problems with the young labels too, from which the offsets come. None if those would add nothing."""
        problems, mean = self.problems(spec)
        if not self.store.young or spec.prior is None or spec.class_count > 1:
            return None
        start = cold_start(self.store, spec.family, mean).coefficients
        return with_young_labels(self.tasks, self.store, problems, self.hidden, spec.alpha, start)

    @cached_property
    def _held_out(self) -> list[Handle]:
        return self.tasks.map(
            "load-held-out", load_held_out, self.store.numbers, self.tested or [], store=self.store
        )

    def predictions(self, family: AnyFamily, fitted: Fitted) -> Predictions:
        """A fit's probabilities for the tested labels."""
        run = partial(self.tasks.run, "score-held-out", coefficients=fitted.coefficients)
        if self.store.recipe.choices:
            parts = run(
                predict_choices, self.store.numbers, self.tested or [], fitted.blocks, store=self.store
            )
        else:
            parts = run(predict_held_out, self._held_out, fitted.blocks, family=family)
        return Predictions(*(np.concatenate(items) for items in zip(*parts, strict=True)))

    def predictions_among(self, probabilities: list[Handle]) -> Predictions:
        """The tested labels, with their own out of each block's `probabilities` for all its nodes."""
        given = self.store.numbers, self.tested or [], probabilities
        parts = self.tasks.run("score-held-out", pick_held_out, *given, store=self.store)
        return Predictions(*(np.concatenate(items) for items in zip(*parts, strict=True)))


@cache
def _native_threads() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def open_training(graph: Graph, hide: Any = None, copies: float = 1) -> Iterator[Training]:
    """Check that a graph fits in memory `copies` times, and hide the labels of the ids in `hide`."""
    store = checked_store(graph)
    blocks, terms, held = len(store.blocks), store.recipe.coefficients - 1, copies * held_bytes(store)
    weighted = store.weighted or bool(store.kinds)
    largest = max(
        block_demand(
            b.size,
            b.inner_ends + b.cut_ends,
            terms,
            weighted,
            blocks,
            fitting=True,
            choices=store.choice_bytes,
        )
        for b in store.blocks
    )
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
