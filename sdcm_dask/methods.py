"""The registry of models: the method behind each name, and the result that a saved folder opens as."""

from collections.abc import Mapping
from typing import Any

import sdcm_dask.outcomes.registry  # noqa: F401  A saved recipe names one of its outcomes.
from sdcm_dask.boosting.fit import TreeMethod
from sdcm_dask.choice_models.membership import ClassMethod
from sdcm_dask.choice_models.method import StructureMethod
from sdcm_dask.events.boosted import BoostedEventMethod
from sdcm_dask.events.linear import LinearEventMethod
from sdcm_dask.fitting.method import Method
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.graph.store import Recipe
from sdcm_dask.manifest import Manifest
from sdcm_dask.outcomes.outcome import Outcome
from sdcm_dask.peers.method import PeerMethod
from sdcm_dask.results.result import Result, read_manifest
from sdcm_dask.runtime import files

_OF_ANY: dict[str, Method] = {"peers": PeerMethod(), "nested": StructureMethod(), "mixed": StructureMethod()}
_OF_NODES = _OF_ANY | {"boosted": TreeMethod(), "latent-class": ClassMethod(), "": Method()}
_OF_EVENTS = _OF_ANY | {
    "boosted": BoostedEventMethod(),
    "": LinearEventMethod(),
}
"""By the model's name. A blank name stands for every linear model."""


def method_of(model: str, recipe: Recipe | None = None) -> Method:
    """For the rows of a `recipe`, or else for nodes. A model's settings are the same for both."""
    methods = _OF_EVENTS if recipe and recipe.history else _OF_NODES
    return methods.get(model, methods[""])


def checked_spec(model: str, settings: Mapping[str, Any], outcome: type[Outcome]) -> Spec:
    """Raises `InputError` for a setting that is wrong, or that does not suit the outcome."""
    method = method_of(model)
    spec = Spec.of(model, settings, method.unoffered(settings))
    outcome.check_model(model)
    method.check(outcome)
    outcome.check_settings(spec.settings)
    return spec


def spec_of(fit: Manifest) -> Spec:
    """What was fitted, with the settings that it chose."""
    return Spec.of(fit.model, fit.settings | fit.chosen, method_of(fit.model).unoffered(fit.settings))


def read_result(path: files.PathLike) -> Result:
    folder = files.pinned(path)
    manifest = read_manifest(folder)
    return method_of(manifest.model, manifest.recipe).result_type(folder, manifest)
