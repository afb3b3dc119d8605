"""EM's progress from one start, and when it stops."""

from dataclasses import dataclass, field

import numpy as np

from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.em.m_step import MStep
from sdcm_dask.solvers.em.state import EStepSums, Mixture, Parameters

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
