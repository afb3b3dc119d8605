"""What each setting of a model, or of its methods, may be."""

from typing import Any

import numpy as np

from sdcm_dask.rules import FLAG, POSITIVE, SHARE, Rule, number, one_of, whole
from sdcm_dask.tables.options import option

MAX_CLASSES = 32

_RULES = {
    "lam": Rule(lambda value: POSITIVE.accepts(value) or str(value) == "auto", "a number above 0, or 'auto'"),
    "gamma": number(0),
    "kappa": number(0),
    "alpha": number(0),
    "normalize": FLAG,
    "intervals": FLAG,
    "tol": POSITIVE,
    "max_rounds": whole(1),
    "classes": whole(1, MAX_CLASSES),
    "coupling": number(0).or_none(),
    "e_step": one_of("joint", "paper"),
    "cut_edges": one_of("halo", "ignore"),
    "restarts": whole(0),
    "seed": whole(0),
    "folds": whole(2),
    "repeats": whole(1),
    "max_neighbors": whole(0),
    "threshold": SHARE,
}


def checked(**settings: Any) -> dict[str, Any]:
    """The settings as plain Python values, once each is known to be allowed."""
    for name, value in settings.items():
        _RULES[name].check(option(name), value)
    return {
        name: value.item() if isinstance(value, np.generic) else value for name, value in settings.items()
    }
