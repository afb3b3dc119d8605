"""Predict and explain the choices of connected choosers, out of core on Dask.

Names load on first use, so that a worker imports only what its tasks need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sdcm_dask.errors import ConvergenceWarning, InputError, InputWarning
    from sdcm_dask.graph.links.accounts import link_accounts
    from sdcm_dask.models.choice_models import MixedLogit, NestedLogit
    from sdcm_dask.models.comparison import compare
    from sdcm_dask.models.cross_validation import cross_validate
    from sdcm_dask.models.estimators import GLM, LCGR, LLGR, Boosted, LatentClassLogit, Logit, load_model
    from sdcm_dask.models.journal import regression_table
    from sdcm_dask.models.lam_path import lam_path
    from sdcm_dask.models.peer_effects import PeerEffects
    from sdcm_dask.nightly.backtest import backtest
    from sdcm_dask.nightly.job import run_nightly
    from sdcm_dask.preparing.graph import Graph, open_graph
    from sdcm_dask.preparing.prepare import prepare
    from sdcm_dask.serving.scorer import open_scorer

__all__ = [
    "GLM",
    "LCGR",
    "LLGR",
    "Boosted",
    "ConvergenceWarning",
    "Graph",
    "InputError",
    "InputWarning",
    "LatentClassLogit",
    "Logit",
    "MixedLogit",
    "NestedLogit",
    "PeerEffects",
    "backtest",
    "compare",
    "cross_validate",
    "lam_path",
    "link_accounts",
    "load_model",
    "open_graph",
    "open_scorer",
    "prepare",
    "regression_table",
    "run_nightly",
]

_HOMES = {
    "errors": ("ConvergenceWarning", "InputError", "InputWarning"),
    "preparing.graph": ("Graph", "open_graph"),
    "preparing.prepare": ("prepare",),
    "models.estimators": ("Boosted", "GLM", "LCGR", "LLGR", "LatentClassLogit", "Logit", "load_model"),
    "models.choice_models": ("MixedLogit", "NestedLogit"),
    "models.peer_effects": ("PeerEffects",),
    "models.journal": ("regression_table",),
    "models.comparison": ("compare",),
    "models.cross_validation": ("cross_validate",),
    "models.lam_path": ("lam_path",),
    "nightly.backtest": ("backtest",),
    "serving.scorer": ("open_scorer",),
    "nightly.job": ("run_nightly",),
    "graph.links.accounts": ("link_accounts",),
}
_MODULES = ("datasets", "plots")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
