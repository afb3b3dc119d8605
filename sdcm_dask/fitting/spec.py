"""What to fit, as a frozen record, and the values that each setting may take."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.kernels.family import Family
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.results.manifest import MODEL_NAMES
from sdcm_dask.rules import FLAG, POSITIVE, SHARE, Rule, number, one_of, whole
from sdcm_dask.solvers.admm.consensus import Stop
from sdcm_dask.solvers.problems import Prior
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


@dataclass(frozen=True)
class Spec:
    """A model and its checked settings, which the estimators describe. `Spec.of` makes one.

    `lam` is None in a model without offsets, and `classes` in one without latent classes.
    """

    model: str
    family: Family
    given: tuple[str, ...]
    """The names of the settings that this model has."""
    alpha: float
    tol: float
    max_rounds: int
    intervals: bool
    seed: int = 0
    lam: float | str | None = None
    gamma: float = 0.0
    kappa: float = 0.0
    normalize: bool = True
    classes: int | None = None
    coupling: float | None = None
    e_step: str = "joint"
    cut_edges: str = "halo"
    restarts: int = 0

    @classmethod
    def of(cls, model: str, settings: Mapping[str, Any], family: Family = LOGISTIC) -> "Spec":
        spec = cls(model, family, tuple(settings), **checked(**settings))
        if spec.intervals and spec.classes:
            raise InputError(
                f"{MODEL_NAMES[model]} has no intervals: its classes are estimated too, and standard errors "
                "that ignored this would be too small. Use LLGR or Logit for intervals."
            )
        if spec.intervals and spec.prior and spec.gamma == spec.kappa == 0:
            raise InputError(
                "Intervals need a prior that holds every offset. Set --gamma or --kappa above 0."
            )
        return spec

    def changed(self, **settings: Any) -> "Spec":
        return Spec.of(self.model, self.settings | settings, self.family)

    @property
    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.given}

    @property
    def derived(self) -> dict[str, float]:
        """The values of the settings whose defaults depend on other settings."""
        if self.classes is None or self.lam is None:
            return {}
        return {"coupling": float(self.classes + 2 if self.coupling is None else self.coupling)}

    @property
    def prior(self) -> Prior | None:
        return None if self.lam is None else Prior(self.gamma, self.kappa, self.normalize)

    @property
    def penalty(self) -> Penalty:
        return Penalty(float(self.lam or 0), float(self.alpha))

    @property
    def stop(self) -> Stop:
        return Stop(self.tol, self.max_rounds)

    @property
    def copies(self) -> int:
        """How many times a fit holds the blocks at once."""
        return 1 + (self.classes or 0)
