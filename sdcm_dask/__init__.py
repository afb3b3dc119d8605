"""Predict and explain a yes/no choice among connected choosers, out of core on Dask.

Names load on first use, so that a worker imports only what its tasks need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sdcm_dask.errors import ConvergenceWarning, InputError, InputWarning
    from sdcm_dask.graph.handle import Graph, open_graph
    from sdcm_dask.graph.prepare import prepare

_HOMES = {
    "ConvergenceWarning": "errors",
    "InputError": "errors",
    "InputWarning": "errors",
    "Graph": "graph.handle",
    "open_graph": "graph.handle",
    "prepare": "graph.prepare",
}
_MODULES = ("datasets",)

__all__ = ["ConvergenceWarning", "Graph", "InputError", "InputWarning", "open_graph", "prepare"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
