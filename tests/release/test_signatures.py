"""Every call that the release accepted still binds, with the same defaults."""

import inspect
from operator import attrgetter

import pytest

import sdcm_dask as sdcm
from tests.release.answers import plain

MODELS = ["LLGR", "LCGR", "Logit", "LatentClassLogit"]
METHODS = ["fit", "summary", "predict_proba", "predict", "explain", "save"]
PLOTS = ["network", "network_by_lam", "coefficients", "convergence", "cross_validation"]
GENERATORS = ["account_graph", "retail_tables", "planted_classes", "paper_connectivity", "paper_preferences"]
NAMES = [
    *["prepare", "open_graph", "load_model", "cross_validate", "compare", "lam_path"],
    *["run_nightly", "link_accounts", "Graph.features", "Graph.labels", "Graph.with_features"],
    *MODELS,
    *(f"{model}.{method}" for model in MODELS for method in METHODS),
    *(f"plots.{name}" for name in [*PLOTS, "precision_recall", "calibration"]),
    *(f"datasets.{name}" for name in GENERATORS),
]


def parameters(function):
    """The kind of each, and its default if it has one."""
    return {
        name: [p.kind.name, *([] if p.default is p.empty else [p.default])]
        for name, p in inspect.signature(function).parameters.items()
    }


def positional(described):
    return [name for name, (kind, *_) in described.items() if kind.startswith("POSITIONAL")]


@pytest.mark.parametrize("name", NAMES)
def test_signature(answers, name):
    function = attrgetter(name)(sdcm)
    now = parameters(function)
    then = answers.recall(f"signature of {name}", now)
    assert plain({key: now.get(key) for key in then}) == then
    assert positional(now)[: len(positional(then))] == positional(then)
    assert all(len(now[key]) == 2 or now[key][0].startswith("VAR") for key in now.keys() - then.keys())
    assert inspect.getdoc(function)


def test_exported_names(answers):
    answers.include("exported names", sdcm.__all__)
    assert all(hasattr(sdcm, name) for name in sdcm.__all__)


@pytest.mark.parametrize("name", ["InputError", "InputWarning", "ConvergenceWarning"])
def test_base_classes(answers, name):
    bases = [base.__name__ for base in getattr(sdcm, name).__mro__ if base.__module__ == "builtins"]
    answers.include(f"bases of {name}", bases)
