"""The objective for choices, written out plainly."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from tests.helpers import adjacency, offset_penalty

KEYS = ["person", "trip", "mode"]


def probabilities(model, *tables, keys=KEYS, **options):
    return model.predict_proba(*tables, **options).compute().set_index(keys).sort_index()["probability"]


def dense_optimum(node, features, attributes, counts, available, penalty, alpha=0.05):
    """The least objective, and its probabilities. The first feature is ones, and all are standardised."""
    width, sizes = counts.shape[1], np.cumsum([features.shape[1] * counts.shape[1], len(attributes)])

    def unpack(x):
        terms, beta, offsets = np.split(x, sizes)
        terms, offsets = terms.reshape(-1, width), offsets.reshape(-1, width)
        utility = features @ terms + np.tensordot(beta, attributes, 1) + offsets[node]
        return terms, beta, offsets, log_softmax(np.where(available, utility, -1e4), axis=1)

    def objective(x):
        terms, beta, offsets, logs = unpack(x)
        slope, pulled = counts.sum(1, keepdims=True) * np.exp(logs) - counts, penalty @ offsets
        held = terms * (np.arange(len(terms)) > 0)[:, None]
        value = (
            -(counts * logs).sum()
            + alpha * beta @ beta
            + 2 * (offsets * pulled).sum()
            + 2 * alpha * (held**2).sum()
        )
        on_offsets = 4 * pulled
        np.add.at(on_offsets, node, slope)
        parts = (
            features.T @ slope + 4 * alpha * held,
            (attributes * slope).sum((1, 2)) + 2 * alpha * beta,
            on_offsets,
        )
        return value, np.concatenate([part.ravel() for part in parts])

    start = np.zeros(sizes[1] + len(penalty) * width)
    found = minimize(
        objective, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-14, "gtol": 1e-7, "maxiter": 5000}
    )
    return found.fun, np.exp(unpack(found.x)[3])


def standardised(values):
    return (values - np.nanmean(values)) / np.nanstd(values)


def travel_optimum(data, choices):
    wide = choices.pivot(index=["person", "trip"], columns="mode")
    node, counts = wide.index.get_level_values(0).to_numpy(), wide["chosen"].to_numpy(float)
    features = np.column_stack([np.ones(len(node)), standardised(data.nodes["income"].to_numpy())[node]])
    attributes = np.nan_to_num([standardised(wide[name].to_numpy()) for name in ("minutes", "cost")])
    penalty, offered = (
        offset_penalty(adjacency(data.nodes.rename(columns={"person": "id"}), data.edges)),
        wide["cost"].notna().to_numpy(),
    )
    value, probability = dense_optimum(node, features, attributes, np.nan_to_num(counts), offered, penalty)
    return value, probability[offered]
