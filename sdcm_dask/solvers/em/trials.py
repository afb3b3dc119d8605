"""A sample of a large graph's communities, on which EM's starts are tried in place of the whole."""

from dataclasses import replace
from operator import attrgetter
from typing import cast

import numpy as np

from sdcm_dask.kernels.problem import Edges, Problem
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.em.few_labels import outward_weights
from sdcm_dask.solvers.em.state import Mixture
from sdcm_dask.solvers.sample import Sample, draw_sample, graph_work

TRIAL_WORK = 2_000_000
_LEAST_SAVING = 4  # A graph with under so many times the sample's work is tried whole.
_COMMUNITIES_EACH = 20  # For each class, or some class may be missing from the sample.


def trial_mixture(mixture: Mixture) -> tuple[Mixture, Sample] | None:
    """The model on a sample, in this process. None for a small graph, few communities, or several offsets a node."""
    tasks, store, classes = mixture.tasks, mixture.store, mixture.classes
    if (
        mixture.independent
        or store.recipe.outcome.width > 1
        or graph_work(store) < _LEAST_SAVING * TRIAL_WORK
    ):
        return None
    if (sample := draw_sample(tasks, store, mixture.problems, TRIAL_WORK, classes.seed)) is None:
        return None
    communities = sample.of_nodes(mixture.communities)
    outcomes = cast(Problem, sample.problem).labels.outcomes
    if len(np.unique(communities)) < _COMMUNITIES_EACH * classes.count or outcomes.min() == outcomes.max():
        return None
    # The sampler reads from the nodes' scales whether the weights are normalised already.
    scale = sample.of_nodes(tasks.map("take-scales", attrgetter("edges.scale"), mixture.problems))
    inner, _, cut = sample.problem.edges[:3]
    edges = Edges.with_degrees(inner.times(1 / (inner.spread(scale) * scale[inner.indices])), scale, cut)
    here, problems = Tasks(here=True), [sample.problem._replace(edges=edges)]
    small = replace(
        mixture,
        tasks=here,
        problems=problems,
        nodes=len(scale),
        labels=len(outcomes),
        communities=[communities],
        rescale=None,
        outward=mixture.outward and outward_weights(here, problems, [communities], None),
        holds_neighbors=False,
    )
    return small, sample
