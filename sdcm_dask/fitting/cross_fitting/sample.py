"""The folds of a sample of whole communities, on which the penalties can be tuned quickly."""

from dataclasses import replace

import numpy as np

from sdcm_dask.fitting.cross_fitting.folded import FoldedProblems
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.choices.problem import Multinomial
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.sample import draw_sample

SAMPLE_WORK = 4_000_000


def sample_communities(
    store: Store, folded: FoldedProblems, edges: list[Handle], seed: int
) -> tuple[FoldedProblems, list[Handle]]:
    """The problems and edges of a sample, in this process. A small graph is its own sample.

    The blocks come back as they are if their communities are too large, if a fold would lack one of the classes,
    or if they hold choices.
    """
    if isinstance(folded.family, Multinomial):
        return folded, edges
    if (sample := draw_sample(folded.tasks, store, folded.problems, SAMPLE_WORK, seed, edges)) is None:
        return folded, edges
    folds, outcomes = sample.of_rows(folded.folds), sample.problem.labels.outcomes
    if any(len(np.unique(folds[outcomes == outcome])) < folded.count for outcome in (0, 1)):
        return folded, edges
    return replace(folded, tasks=Tasks(here=True), problems=[sample.problem], folds=[folds]), [sample.edges]
