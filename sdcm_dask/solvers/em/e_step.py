"""The E-step: parallel block MCMC on the graph, or Bayes' rule where the classes are independent."""

from functools import partial, reduce
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels import gibbs
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.kernels.threads import in_threads
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.em.few_labels import (
    chance_pulls,
    has_few_labels,
    outward_weights,
    with_neighbors_offsets,
)
from sdcm_dask.solvers.em.state import (
    BlockClasses,
    Classes,
    EStepSums,
    Mixture,
    Parameters,
    Posterior,
    label_log_likelihood,
)
from sdcm_dask.solvers.problems import count_labeled

_STRONGEST_EVIDENCE = 30.0  # In log-odds between classes, so that an edge's odds fit single precision.
_LAST_GROWTH = 30
_NODE_UPDATES = 20_000  # A small graph takes more sweeps, up to so many updates, which cost less than a task.
_MOST_UPDATES = 16_000_000  # On a large graph, the noise in W averages out over the nodes.
_FEWEST_SWEEPS, _LAST_SWEEPS = 16, 64


class Sampling(NamedTuple):
    """An even number of `exchanges`, each followed by `sweeps` sweeps; at most `draws` are kept for edges."""

    exchanges: int
    sweeps: int
    draws: int = 256

    @classmethod
    def growing(cls, mixture: Mixture, iteration: int) -> "Sampling":
        growth = 2 + min(iteration, _LAST_GROWTH)
        sweeps = growth * int(np.clip(_NODE_UPDATES // mixture.nodes, 8, 64))
        most = max(_MOST_UPDATES // mixture.nodes, _FEWEST_SWEEPS)
        return cls._of(mixture, min(sweeps, most), min(2 + iteration // 4, 8, most // _FEWEST_SWEEPS))

    @classmethod
    def last(cls, mixture: Mixture, iteration: int) -> "Sampling | None":
        """For one more E-step, if the size of the graph kept this iteration's too short for each node's own result."""
        before = cls.growing(mixture, iteration)
        short = (
            _MOST_UPDATES // mixture.nodes < _LAST_SWEEPS and before.exchanges * before.sweeps < _LAST_SWEEPS
        )
        return cls._of(mixture, _LAST_SWEEPS, 4) if short and not mixture.independent else None

    @classmethod
    def _of(cls, mixture: Mixture, sweeps: int, pairs: int) -> "Sampling":
        exchanges = 2 * pairs if mixture.holds_neighbors else 2
        return cls(exchanges, -(-sweeps // exchanges))

    @property
    def burn_in(self) -> int:
        return 1 + self.exchanges * self.sweeps // 8

    @property
    def total(self) -> int:
        """All the sweeps of an E-step."""
        return self.burn_in + self.exchanges * self.sweeps

    @property
    def stride(self) -> int:
        return -(-self.exchanges * self.sweeps // self.draws)

    @property
    def words(self) -> int:
        return -(-self.exchanges * self.sweeps // (self.stride * gibbs.WORD))

    def slots(self, number: int) -> np.ndarray:
        """The `slots` of `gibbs.sweep` after this exchange. The first starts with burn-in."""
        draw, skipped = np.divmod(number * self.sweeps + np.arange(self.sweeps), self.stride)
        slots = np.where(skipped == 0, draw, self.words * gibbs.WORD)
        return slots if number else np.append(np.full(self.burn_in, -1), slots)


class Chain(NamedTuple):
    """A block's sampler between two exchanges. Arrays are nodes by classes."""

    classes: np.ndarray
    offsets: np.ndarray
    evidence: np.ndarray
    """w_i log P(y_i | z_i = t), less its largest value over t."""
    peak: float
    """The sum of those largest values."""
    communities: np.ndarray
    halves: tuple[np.ndarray, np.ndarray]
    """Sums of conditional probabilities over the first and the second half of the sweeps."""
    bits: np.ndarray


def load_mixture(
    tasks: Tasks, store: Store, problems: list[Handle], classes: Classes, penalty: Penalty, independent: bool
) -> Mixture:
    communities = [] if independent else tasks.map("load-communities", store.community_numbers, store.numbers)
    has_halo = not independent and classes.cut_edges == "halo" and store.cut_edges > 0
    rescale = exchange(tasks, problems, tasks.map("gibbs-rescale", _rescale, problems)) if has_halo else None
    labels = count_labeled(tasks, problems)
    sparse = not independent and classes.e_step == "joint" and has_few_labels(labels, store.nodes)
    coupled = sparse and classes.cut_edges == "halo" and classes.coupling > 0
    outward = outward_weights(tasks, problems, communities, rescale) if coupled else None
    return Mixture(
        tasks,
        store,
        problems,
        store.size,
        labels,
        classes,
        penalty,
        independent,
        communities,
        rescale,
        outward,
        sparse and store.recipe.outcome.width == 1,
        has_halo or any(gibbs.run_count(block.inner_ends) > 1 for block in store.blocks),
    )


def _rescale(problem: Problem) -> np.ndarray:
    return gibbs.rescale(problem.edges)


def e_step(
    mixture: Mixture, parameters: Parameters, sampling: Sampling, key: tuple[int, ...]
) -> tuple[list[Handle], EStepSums]:
    """A `Posterior` for each block, and their sums. `key` sets this step's random numbers apart."""
    tasks = mixture.tasks
    if mixture.independent:
        known = {"coefficients": parameters.coefficients, "shares": parameters.shares}
        posteriors = tasks.map(
            "class-posterior", _exact_posterior, mixture.problems, parameters.blocks, **known
        )
    else:
        posteriors = _block_mcmc(mixture, parameters, sampling, key)
    parts = tasks.gather(tasks.extract("class-sums", attrgetter("sums"), posteriors))
    return posteriors, EStepSums._make(sum(items) for items in zip(*parts, strict=True))


def _block_mcmc(
    mixture: Mixture, parameters: Parameters, sampling: Sampling, key: tuple[int, ...]
) -> list[Handle]:
    tasks, problems, classes = mixture.tasks, mixture.problems, mixture.classes
    absent: list[Handle] = [None] * len(problems)
    apart = mixture.communities if classes.cut_edges == "ignore" else absent
    seen = with_neighbors_offsets(mixture, parameters.blocks) if mixture.few_labels else parameters.blocks
    chains = tasks.map(
        "gibbs-start", start_chain, problems, seen, apart,
        coefficients=parameters.coefficients, sampling=sampling,
    )  # fmt: skip
    pulls = chance_pulls(mixture, parameters.blocks)
    for number in range(sampling.exchanges):
        halos = (
            absent
            if mixture.rescale is None
            else exchange(tasks, problems, tasks.extract("gibbs-halo", _halo_part, chains))
        )
        seeds = np.random.SeedSequence(classes.seed, spawn_key=(*key, number))
        each = seeds.generate_state(len(problems), np.uint64).tolist()
        chains = tasks.map(
            "gibbs-sample", sample_block, problems, chains, each, mixture.outward or absent,
            halos, mixture.rescale or absent, classes=classes, lam=mixture.penalty.lam,
            sampling=sampling, number=number, pulls=pulls, threads=tasks.threads_each(len(problems)),
        )  # fmt: skip
    return tasks.map("class-posterior", _sampled_posterior, parameters.blocks, chains, e_step=classes.e_step)


def start_chain(
    problem: Problem,
    state: BlockClasses,
    communities: np.ndarray | None,
    coefficients: np.ndarray,
    sampling: Sampling,
) -> Chain:
    """Go on from the block's last classes. With `communities`, the edges between them are dropped."""
    nodes, weights = problem.choosers()
    weighted = weights * label_log_likelihood(problem, coefficients, state.offsets)
    peaks = weighted.max(0)
    evidence = np.zeros(state.membership.shape[::-1], np.float32)
    evidence[nodes] = np.maximum(weighted - peaks, -_STRONGEST_EVIDENCE).T
    return Chain(
        state.classes,
        # The prior of the classes leaves out the offsets of several alternatives.
        np.ascontiguousarray(state.offsets.T, np.float32)
        if state.offsets.ndim == 2
        else np.zeros_like(evidence),
        evidence,
        float(peaks.sum()),
        gibbs.ONE_COMMUNITY if communities is None else communities,
        (np.zeros_like(evidence),) * 2,
        np.zeros((*evidence.shape, sampling.words), np.uint64),
    )


def _halo_part(chain: Chain) -> np.ndarray:
    offsets = np.take_along_axis(chain.offsets, chain.classes[:, None], 1)[:, 0]
    return np.stack([chain.classes, offsets], dtype=np.float32)


def sample_block(
    problem: Problem,
    chain: Chain,
    seed: int,
    outward: np.ndarray | None,
    halo: np.ndarray | None,
    far_rescale: np.ndarray | None,
    classes: Classes,
    lam: float,
    sampling: Sampling,
    number: int,
    pulls: np.ndarray | None,
    threads: int,
) -> Chain:
    """The sweeps after exchange `number`. Neighbours in other blocks, at `halo`, and in other runs are held."""
    potentials = gibbs.Potentials.of(problem.edges, chain.offsets, chain.communities, classes.coupling, lam)
    field = chain.evidence.astype(np.float64) if classes.e_step == "joint" else np.zeros(chain.evidence.shape)
    for which, pull in enumerate(() if outward is None or pulls is None else pulls):
        field[:, which] -= pull * outward
    if halo is not None:
        gibbs.add_halo(field, *problem.edges.cut, halo.T.ravel(), far_rescale, potentials)
    drawn = chain.classes.copy()
    sums = np.zeros(field.shape)
    bits = chain.bits.copy()

    def sample(run: tuple[int, int], own_seed: np.uint64) -> None:
        gibbs.add_inner(*run, field, chain.classes, potentials)
        gibbs.sweep(*run, own_seed, field, drawn, sums, bits, sampling.slots(number), potentials)

    runs = gibbs.runs_of(problem.edges.inner)
    seeds = np.random.SeedSequence(seed).generate_state(len(runs), np.uint64)
    in_threads([partial(sample, *pair) for pair in zip(runs, seeds, strict=True)], threads)
    first, second = chain.halves
    if 2 * number < sampling.exchanges:
        return chain._replace(classes=drawn, halves=(first + sums.astype(np.float32), second), bits=bits)
    return chain._replace(classes=drawn, halves=(first, second + sums.astype(np.float32)), bits=bits)


def _sampled_posterior(before: BlockClasses, chain: Chain, e_step: str) -> Posterior:
    likelihood = np.exp(chain.evidence)
    marginals = _normalised(chain.halves[0] + chain.halves[1])
    unseen = likelihood if e_step == "paper" else np.float32(1)
    membership = _normalised(marginals * unseen)
    gap = _normalised(chain.halves[0] * unseen) - _normalised(chain.halves[1] * unseen)
    # 1 / P(y_i | the other labels) is the posterior mean of 1 / P(y_i | z_i).
    score = chain.peak - np.log(_row_sums(membership / likelihood)).sum(dtype=np.float64)
    state = BlockClasses(before.offsets, np.ascontiguousarray(membership.T), chain.classes)
    move = _squares(state.membership - before.membership)
    sums = EStepSums(state.membership.sum(1, np.float64), float(score), move, _squares(gap) / 2)
    return Posterior(
        state,
        sums,
        marginals,
        chain.bits,
        likelihood if e_step == "paper" else gibbs.NO_LIKELIHOOD,
        chain.communities,
    )


def _exact_posterior(
    problem: Problem, before: BlockClasses, coefficients: np.ndarray, shares: np.ndarray
) -> Posterior:
    """A row of weight w counts as w choosers, each with a class of their own."""
    joint = (
        label_log_likelihood(problem, coefficients, before.offsets)
        + np.log(np.maximum(shares, 1e-300))[:, None]
    )
    total = np.logaddexp.reduce(joint, axis=0)
    posterior, (nodes, weights) = np.exp(joint - total), problem.choosers()
    membership = np.empty_like(before.membership)
    membership[:] = shares[:, None]
    membership[:, nodes] = posterior
    sums = EStepSums(
        posterior @ weights, float(total @ weights), _squares(membership - before.membership), 0.0
    )
    return Posterior.factorised(before._replace(membership=membership), sums)


def _normalised(odds: np.ndarray) -> np.ndarray:
    return (odds / _row_sums(odds)[:, None]).astype(np.float32, copy=False)


def _row_sums(values: np.ndarray) -> np.ndarray:
    """Many times as fast as `sum(1)` on so few columns."""
    return reduce(np.add, values.T)


def _squares(values: np.ndarray) -> float:
    return float(np.square(values).sum(dtype=np.float64))
