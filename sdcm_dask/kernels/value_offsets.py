"""LLGR's optimum on the star of one value and its labelled events, which needs only the counts of their labels.

With P positive and M negative events, whose offsets are p and m, the value's offset v minimises

    P loss(1, c + p) + M loss(0, c + m) + tie (P (p - v)^2 + M (m - v)^2) + ridge (P p^2 + M m^2 + v^2)
"""

import math

import numpy as np

from sdcm_dask.kernels.jit import kernel

_MOST_STEPS, _LONGEST_STEP, _TOL = 100, 2.0, 1e-7


@kernel
def _optimum(positives: float, negatives: float, intercept: float, tie: float, ridge: float) -> float:
    """Newton's method. The events' offsets are eliminated from each step, which is cut to a length that is safe."""
    yes = no = value = 0.0
    for _ in range(_MOST_STEPS):
        of_yes, of_no = 1 / (1 + math.exp(-intercept - yes)), 1 / (1 + math.exp(-intercept - no))
        yes_slope = (of_yes - 1) / 2 + tie * (yes - value) + ridge * yes
        no_slope = of_no / 2 + tie * (no - value) + ridge * no
        yes_curve = of_yes * (1 - of_yes) / 2 + tie + ridge
        no_curve = of_no * (1 - of_no) / 2 + tie + ridge
        slope = ridge * value + tie * (positives * (value - yes) + negatives * (value - no))
        slope += tie * (positives * yes_slope / yes_curve + negatives * no_slope / no_curve)
        curve = ridge + tie * (positives * (1 - tie / yes_curve) + negatives * (1 - tie / no_curve))
        step = -slope / curve
        yes_step = (tie * step - yes_slope) / yes_curve if positives else 0.0
        no_step = (tie * step - no_slope) / no_curve if negatives else 0.0
        longest = max(abs(step), abs(yes_step), abs(no_step))
        scale = min(1.0, _LONGEST_STEP / longest) if longest else 0.0
        value, yes, no = value + scale * step, yes + scale * yes_step, no + scale * no_step
        if longest < _TOL:
            break
    return value


@kernel
def value_offsets(
    positives: np.ndarray,
    negatives: np.ndarray,
    intercept: float,
    lam: float,
    gamma: float,
    kappa: float,
    normalize: bool,
) -> np.ndarray:
    """0 for a value without labels, and for a blank. The settings are LLGR's, on a star that is a whole component."""
    offsets = np.zeros(len(positives))
    for k in range(len(positives)):
        labels = positives[k] + negatives[k]
        if labels > 0 and lam > 0:
            tie = lam / math.sqrt(labels) if normalize else lam
            offsets[k] = _optimum(positives[k], negatives[k], intercept, tie, gamma + kappa / (labels + 1))
    return offsets
