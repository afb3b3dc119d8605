"""The numbers of a latent-class fit that are pinned. As a program, it prints their spread over eight seeds."""

import numpy as np

import sdcm_dask as sdcm
from tests.release.tables import planted

NODES, EDGES, TRUTH = planted()

# Each is at least three times the range over eight seeds on the release, which is beside it.
TOLERANCES = {
    "LCGR": {
        "shares": 0.003,  # 0.0002
        "coefficients": 0.05,  # 0.015
        "probability": 0.003,  # 0.0003
        "recovered": 0.003,  # 0.0004
        "objective": 0.015,  # 0.003
    },
    "LatentClassLogit": {
        "shares": 0.002,  # 0.0001
        "coefficients": 0.01,  # 0.001
        "probability": 0.002,  # 0.00001
        "recovered": 0.002,  # 0.0001
        "objective": 0.002,  # 0.00003
    },
}


def fit(name, seed=0):
    return getattr(sdcm, name)(2, seed=seed).fit(sdcm.prepare(NODES, EDGES, id="id", label="y", seed=seed))


def numbers(model):
    """Probabilities are means over each true class and sign of `a`, since single nodes are noisy."""
    scores = model.predict_proba().compute().set_index("id").sort_index()
    return {
        "shares": model.shares_,
        "coefficients": model.coefficients_.sort_values(["class", "term"])["estimate"].to_numpy(),
        "probability": scores["probability"].groupby([TRUTH, NODES["a"].to_numpy() > 0]).mean().to_numpy(),
        "recovered": scores["class_1"].groupby(TRUTH).mean().to_numpy(),
        "objective": model.objective_,
    }


if __name__ == "__main__":
    for name, tolerances in TOLERANCES.items():
        fits = [numbers(fit(name, seed)) for seed in range(8)]
        for key, tolerance in tolerances.items():
            found = np.array([one[key] for one in fits])
            spread = (np.ptp(found, axis=0) / (1 + abs(found[0]))).max()
            print(f"{name} {key}: range {spread:.2g}, tolerance {tolerance}, seed 0 {found[0].round(3)}")
