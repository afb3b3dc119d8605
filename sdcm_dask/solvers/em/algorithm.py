"""Monte Carlo EM for latent classes (the paper's Algorithm 2), and plain EM where they are independent."""

import time
from dataclasses import dataclass, field
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.admm.algorithm import Point
from sdcm_dask.solvers.admm.stop import MANY_NODES, Stop
from sdcm_dask.solvers.checkpoints import Checkpoints
from sdcm_dask.solvers.em.e_step import Sampling, e_step
from sdcm_dask.solvers.em.m_step import MStep, m_step
from sdcm_dask.solvers.em.notices import redundant_classes
from sdcm_dask.solvers.em.starts import Starts, agreeing_starts, warm_start
from sdcm_dask.solvers.em.state import BlockClasses, EStepSums, Mixture, Parameters, Posterior
from sdcm_dask.solvers.em.trials import trial_mixture
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.wording import option

_TRIAL_ITERATIONS = 6
_EXACT_TRIAL_ITERATIONS = 12
_ENOUGH_AGREEING, _MORE_STARTS = 3, 4
_LAST_ROUNDS = 500
_NOISE_FACTOR = 1.5
_MEMBERSHIP_TOL = 1e-3
_COEFFICIENT_TOL = 1e-2
_PATIENCE = (2, 12)  # Sampled iterations without a better score. Groups with few labels never come to rest.
_PATIENT_LABELS = 120_000  # Divided by the labels, this gives the patience: many labels make a steady score.
_LEAST_GAIN = 1e-4  # For each label.
_EXACT_FACTOR = 0.1  # With an exact E-step, small steps are no noise, and may be a plateau.


@dataclass
class EMRun:
    """`change` is the last step of W, and `growth` that of the log shares."""

    start: int
    coefficients: np.ndarray
    shares: np.ndarray
    blocks: list[Handle]
    change: np.ndarray = field(default_factory=lambda: np.zeros(1))
    growth: np.ndarray = field(default_factory=lambda: np.zeros(1))
    calm: int = 0
    """How many iterations in a row have met the stopping criterion."""
    rising: int = 0
    """How many exact iterations in a row have raised the score."""
    history: list[dict[str, float]] = field(default_factory=list)

    @property
    def settled(self) -> bool:
        return self.calm >= 2

    @property
    def score(self) -> float:
        """The labels' log-likelihood at the last E-step, less the penalty on W."""
        return self.history[-1]["score"] if self.history else -np.inf

    def parameters(self) -> Parameters:
        """Where the next E-step is taken. Exact EM crawls, so it gets Nesterov's momentum while it rises."""
        momentum = max(self.rising - 1, 0) / (self.rising + 2)
        shares = self.shares * np.exp(momentum * self.growth)
        return Parameters(self.coefficients + momentum * self.change, shares / shares.sum(), self.blocks)

    def advance(self, mixture: Mixture, sums: EStepSums, maximum: MStep, seconds: float) -> None:
        """Take an iteration's result, and measure how far it moved."""
        score = sums.score - mixture.penalty.alpha * float(np.sum(self.parameters().coefficients[:, 1:] ** 2))
        change = maximum.coefficients - self.coefficients
        weighted = np.einsum("tkl,tl->tk", maximum.schur, change) / maximum.schur[:, 0, 0].sum()
        step = float(np.sqrt(max(np.sum(weighted * change), 0)))
        move, noise = np.sqrt(
            np.array([sums.squared_move, sums.squared_noise]) / (mixture.nodes * len(change))
        )
        if mixture.independent:
            calm = move <= _EXACT_FACTOR * _MEMBERSHIP_TOL and step <= _EXACT_FACTOR * _COEFFICIENT_TOL
            self.rising = self.rising + 1 if score > self.score else 0
        else:
            reversed_step = np.sum(weighted * self.change) < 0
            calm = move <= _NOISE_FACTOR * noise + _MEMBERSHIP_TOL and (
                step <= _COEFFICIENT_TOL or reversed_step
            )
            scores = [*(row["score"] for row in self.history), score]
            calm = calm or _has_stalled(scores, mixture.labels)
        self.calm = self.calm + 1 if calm else 0
        shares = np.maximum(sums.mass / sums.mass.sum(), 1e-100)
        self.change, self.growth = change, np.log(shares) - np.log(np.maximum(self.shares, 1e-100))
        self.coefficients, self.shares, self.blocks = maximum.coefficients, shares, maximum.blocks
        self.history.append(
            {
                "round": len(self.history) + 1,
                "objective": maximum.objective,
                "score": score,
                "membership_change": float(move),
                "membership_noise": float(noise),
                "coefficient_change": step,
                "seconds": seconds,
            }
        )


def _has_stalled(scores: list[float], labels: int) -> bool:
    patience = int(np.clip(_PATIENT_LABELS // labels, *_PATIENCE))
    return len(scores) > patience and max(scores) - max(scores[:-patience]) <= _LEAST_GAIN * labels


class _Search:
    """Short runs from every start, then the best one to its end. At most two runs are held at a time."""

    def __init__(self, mixture: Mixture, progress: Progress | None, checkpoints: Checkpoints | None) -> None:
        self.mixture, self.progress, self.checkpoints = mixture, progress, checkpoints
        self.runs: list[EMRun] = []
        self.ended: list[float] = []
        """The score of each start after its trial."""
        self.begun, seconds = 0, 0.0
        if restored := checkpoints and checkpoints.restore(_rebuild):
            driver, states = restored
            self.runs = [EMRun(**saved) for saved in driver["runs"]]
            self.begun, seconds = driver["begun"], driver["seconds"]
            self.ended = driver["ended"]
            self._hand_out(states)
        self.began = time.perf_counter() - seconds

    def begin(self, parameters: Parameters) -> None:
        self.runs.append(EMRun(self.begun, *parameters))
        self.begun += 1

    def iterate(self, iterations: int) -> list[Handle]:
        """Algorithm 2 on the latest run, for at least one iteration. Returns the last E-step's posteriors."""
        mixture, run = self.mixture, self.runs[-1]
        while True:
            iteration, parameters = len(run.history), run.parameters()
            sampling = Sampling.growing(mixture, iteration)
            posteriors, sums = e_step(mixture, parameters, sampling, key=(run.start, iteration))
            maximum = m_step(mixture, posteriors, parameters.coefficients, _inexact(mixture))
            run.advance(mixture, sums, maximum, time.perf_counter() - self.began)
            self._report(run)
            if run.settled or len(run.history) >= iterations:
                return posteriors
            del parameters, posteriors, maximum
            self._checkpoint()

    def sample_longer(self, sampling: Sampling) -> list[Handle]:
        """One more E-step on the latest run, and its posteriors."""
        mixture, run = self.mixture, self.runs[-1]
        posteriors, sums = e_step(mixture, run.parameters(), sampling, key=(run.start, len(run.history)))
        run.blocks = mixture.tasks.extract("class-state", attrgetter("state"), posteriors)
        run.shares = sums.mass / sums.mass.sum()
        return posteriors

    def choose(self, starts: Starts, iterations: int) -> None:
        """Leave in `runs` only the start under which the labels are likeliest after a short run."""
        if not self.runs and (found := trial_mixture(self.mixture)):
            trials = _Search(found[0], self.progress, None)
            trials._try_each(starts.on(*found), iterations)
            best, self.begun = trials.runs[0].start, trials.begun
            self.runs = [EMRun(best, *starts[best])]
        self._try_each(starts, iterations)

    def _try_each(self, starts: Starts, iterations: int) -> None:
        while len(self.runs) > 1 or self.begun < self._wanted_starts():
            latest = self.runs[-1] if self.runs else None
            if latest is None or latest.settled or len(latest.history) >= iterations:
                self.begin(starts[self.begun])
            self.iterate(iterations)
            self.ended.append(self.runs[-1].score)
            self.runs = [max(self.runs, key=attrgetter("score"))]

    def _wanted_starts(self) -> int:
        """Starts that run to their end go on, for a while, until several agree."""
        doubtful = self.mixture.finishes_starts and agreeing_starts(self.ended) < _ENOUGH_AGREEING
        return (1 + self.mixture.classes.restarts) * (_MORE_STARTS if doubtful else 1)

    def _report(self, run: EMRun) -> None:
        if self.progress:
            row = run.history[-1]
            self.progress.step(
                f"start {run.start + 1}, iteration {row['round']}, objective {row['objective']:.6g}, "
                f"memberships moved {row['membership_change']:.1e} (noise {row['membership_noise']:.1e})"
            )

    def _checkpoint(self) -> None:
        if self.checkpoints and self.checkpoints.due():
            runs = [vars(run) | {"blocks": None} for run in self.runs]
            driver = {
                "runs": runs,
                "begun": self.begun,
                "ended": self.ended,
                "seconds": time.perf_counter() - self.began,
            }
            states = self.mixture.tasks.map("class-runs", _listed, *(run.blocks for run in self.runs))
            self._hand_out(self.checkpoints.save(driver, states, _rebuild))

    def _hand_out(self, states: list[Handle]) -> None:
        for number, run in enumerate(self.runs):
            run.blocks = self.mixture.tasks.extract("class-state", itemgetter(number), states)


def fit_classes(
    mixture: Mixture,
    stop: Stop,
    cold: Point,
    start: Fitted | None = None,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
) -> Fitted:
    """Fit LCGR or a latent-class logit, of two or more classes. `cold` is the intercept alone.

    `stop.max_rounds` bounds the EM iterations, and `stop.tol` is the last M-step's tolerance. Classes come
    largest first. A warm `start` replaces all other starts, and its classes keep their order.
    """
    search = _Search(mixture, progress, checkpoints)
    if start is None:
        starts = Starts(mixture, cold)
        trial = _EXACT_TRIAL_ITERATIONS if mixture.independent else _TRIAL_ITERATIONS
        trial = min(stop.max_rounds if mixture.finishes_starts else trial, stop.max_rounds - 1)
        if mixture.classes.restarts and trial > 0:
            search.choose(starts, trial)
        elif not search.runs:
            search.begin(starts[0])
        del starts
    elif not search.runs:
        search.begin(warm_start(mixture, start))
    posteriors = search.iterate(stop.max_rounds)
    if sampling := Sampling.last(mixture, len(search.runs[-1].history) - 1):
        del posteriors
        posteriors = search.sample_longer(sampling)
    return _finish(search, posteriors, stop.tol, by_share=start is None)


def _inexact(mixture: Mixture) -> Stop:
    """An M-step before the last only has to improve on its start."""
    one_block = len(mixture.problems) == 1
    if mixture.independent:
        return Stop(1e-6, 1 if one_block else 4)
    return Stop(1e-3, 2 if one_block or mixture.nodes >= MANY_NODES else 3)


def _finish(search: _Search, posteriors: list[Handle], tol: float, by_share: bool) -> Fitted:
    """Take the last M-step on to `tol`, and order the classes."""
    mixture, run = search.mixture, search.runs[-1]
    tasks, count = mixture.tasks, mixture.classes.count
    posteriors = tasks.map("class-posterior", _moved_to, posteriors, run.blocks)
    last = m_step(mixture, posteriors, run.coefficients, Stop(tol, _LAST_ROUNDS, summed=True))
    run.history[-1] |= {"objective": last.objective, "seconds": time.perf_counter() - search.began}
    order = np.argsort(-run.shares, kind="stable") if by_share else np.arange(count)
    shares = run.shares[order]
    unlabeled = shares if mixture.independent else None
    blocks = tasks.map(
        "class-fit", _block_fit, mixture.problems, last.blocks, order=order, unlabeled=unlabeled
    )
    converged = run.settled and last.converged
    fitted = Fitted(last.coefficients[order], blocks, shares, last.objective, converged, tuple(run.history))
    notices, starts = (
        redundant_classes(tasks, mixture.problems, fitted),
        search.ended if mixture.finishes_starts else [],
    )
    if converged and len(starts) > 1 and agreeing_starts(starts) == 1:
        notices += (
            f"Only one of {len(starts)} starts reached this optimum, so a better one may exist. Raise "
            f"{option('restarts')}, or try fewer classes.",
        )
    return fitted._replace(notices=notices, starts=tuple(starts))


def _moved_to(posterior: Posterior, state: BlockClasses) -> Posterior:
    return posterior._replace(state=state)


def _block_fit(
    problem: Problem, state: BlockClasses, order: np.ndarray, unlabeled: np.ndarray | None
) -> BlockFit:
    membership = state.membership[order]
    if unlabeled is not None:
        known = membership[:, problem.rows]
        membership[:] = unlabeled[:, None]
        membership[:, problem.rows] = known
    return BlockFit(state.offsets[order], membership)


def _listed(*states: BlockClasses) -> list[BlockClasses]:
    return list(states)


def _rebuild(saved: list[Any]) -> list[BlockClasses]:
    return [BlockClasses(*state) for state in saved]
