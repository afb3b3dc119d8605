"""What to fit, as a frozen record, and the values that each setting may take."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.manifest import MODEL_NAMES
from sdcm_dask.rules import FLAG, LIST, POSITIVE, SHARE, Rule, number, one_of, whole
from sdcm_dask.solvers.admm.stop import Stop
from sdcm_dask.solvers.problems import Prior
from sdcm_dask.wording import flag, listed, option

MAX_CLASSES = 32
DISTRIBUTIONS = ("normal", "lognormal", "-lognormal", "triangular", "uniform")
_PLANNED_CLASSES = 4


def _is_dict_of(accepts: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: (
        isinstance(value, Mapping)
        and all(isinstance(key, str) and accepts(one) for key, one in value.items())
    )


_RULES = {
    "lam": Rule(lambda value: POSITIVE.accepts(value) or str(value) == "auto", "a number above 0, or 'auto'"),
    "gamma": number(0),
    "kappa": number(0),
    "alpha": number(0),
    "normalize": FLAG,
    "kind_weights": Rule(
        _is_dict_of(number(0).accepts), "a dict of numbers of at least 0, such as {'device': 1, 'card': 2}"
    ).or_none(),
    "calibrate": FLAG.or_none(),
    "base_rate": Rule(
        lambda value: SHARE.accepts(value) and 0 < value < 1, "a share above 0 and below 1"
    ).or_none(),
    "intervals": FLAG,
    "contextual": FLAG,
    "own_lag": FLAG,
    "nests": Rule(
        _is_dict_of(LIST.accepts), "a dict of lists of alternatives, such as {'transit': ['bus', 'train']}"
    ).or_none(),
    "nest_parameters": Rule(
        _is_dict_of(POSITIVE.accepts), "a dict of numbers above 0, such as {'transit': 0.5}"
    ).or_none(),
    "random": Rule(
        _is_dict_of(one_of(*DISTRIBUTIONS).accepts),
        f"a dict such as {{'time': 'normal'}}, whose distributions are {listed(DISTRIBUTIONS, 20)}",
    ).or_none(),
    "draws": whole(2, 100_000),
    "correlated": FLAG,
    "panel": FLAG,
    "price": Rule(lambda value: isinstance(value, str), "the name of an attribute").or_none(),
    "network": FLAG,
    "membership": Rule(LIST.accepts, "a list of features, such as ['income', 'age']").or_none(),
    "errors": one_of("classical", "robust", "clustered").or_none(),
    "tol": POSITIVE,
    "max_rounds": whole(1),
    "classes": Rule(
        lambda value: whole(1, MAX_CLASSES).accepts(value) or str(value) == "auto",
        f"a whole number from 1 to {MAX_CLASSES}, or 'auto'",
    ),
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
    return {name: _plain(value) for name, value in settings.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: float(one) if isinstance(one, Real) else _plain(one) for name, one in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True)
class Spec:
    """A model and its checked settings, which the estimators describe. `Spec.of` makes one.

    `lam` is None in a model without offsets, and `classes` in one without latent classes.
    """

    model: str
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
    kind_weights: dict[str, float] | None = None
    calibrate: bool | None = None
    base_rate: float | None = None
    classes: int | str | None = None
    coupling: float | None = None
    e_step: str = "joint"
    cut_edges: str = "halo"
    restarts: int = 0
    errors: str | None = None
    contextual: bool = False
    own_lag: bool = False
    nests: dict[str, list[Any]] | None = None
    nest_parameters: dict[str, float] | None = None
    random: dict[str, str] | None = None
    draws: int = 0
    correlated: bool = False
    panel: bool = True
    price: str | None = None
    network: bool = False
    membership: list[str] | None = None

    @classmethod
    def of(cls, model: str, settings: Mapping[str, Any], fixed: Mapping[str, Any] | None = None) -> "Spec":
        """`fixed` are the settings that a model does not offer."""
        return cls(model, tuple(settings), **dict(fixed or {}) | checked(**settings))

    def __post_init__(self) -> None:
        if self.intervals and self.classes and self.prior:
            raise InputError(
                f"{MODEL_NAMES[self.model]} has no intervals: its classes are estimated too, and standard errors that "
                "ignored this would be too small. Use LLGR or Logit for intervals."
            )
        if self.errors and not self.intervals:
            raise InputError(
                f"{option('errors')} is the kind of standard errors. Pass {option('intervals', True)} too."
            )
        if self.intervals and self.prior and self.gamma == self.kappa == 0:
            raise InputError(
                f"Intervals need a prior that holds every offset. Set {flag('gamma')} or {flag('kappa')} above 0."
            )

    def changed(self, **settings: Any) -> "Spec":
        return replace(self, **checked(**settings))

    def without_offsets(self) -> "Spec":
        """The same model, without the graph."""
        return replace(self, lam=None, calibrate=None)

    @property
    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.given}

    @property
    def class_count(self) -> int:
        """1 without latent classes. Until "auto" has chosen, it is the number that memory is planned for."""
        return _PLANNED_CLASSES if self.classes == "auto" else int(self.classes or 1)

    @property
    def derived(self) -> dict[str, float]:
        """The values of the settings whose defaults depend on other settings."""
        if self.classes is None or self.lam is None:
            return {}
        return {"coupling": float(self.class_count + 2 if self.coupling is None else self.coupling)}

    @property
    def prior(self) -> Prior | None:
        weights = tuple(item for item in (self.kind_weights or {}).items() if item[1] != 1)
        return None if self.lam is None else Prior(self.gamma, self.kappa, self.normalize, weights)

    @property
    def tunes_calibrated(self) -> bool:
        """Whether lam="auto" leads to a calibrated model. Latent classes are never calibrated."""
        return self.classes is None and self.calibrate is not False

    @property
    def cross_fits(self) -> bool:
        return bool(self.calibrate) or (self.lam == "auto" and self.classes is None)

    def check_kinds(self, names: list[str]) -> None:
        """Refuse weights that do not suit a graph with these kinds of link."""
        weights = self.kind_weights or {}
        if unknown := [name for name in weights if name not in names]:
            raise InputError(
                f"{option('kind_weights')} names {listed(unknown)}, and the graph's kinds are {listed(names, 20)}. "
                "Name only those."
            )
        if not any(weights.get(name, 1) for name in names):
            raise InputError(
                f"{option('kind_weights')} gives every kind the weight 0. To ignore the graph, use Logit."
            )

    @property
    def penalty(self) -> Penalty:
        return Penalty(float(self.lam or 0), float(self.alpha))

    @property
    def stop(self) -> Stop:
        return Stop(self.tol, self.max_rounds)

    @property
    def copies(self) -> int:
        """How many times a fit holds the blocks at once."""
        return 1 + (self.class_count if self.classes else 0)
