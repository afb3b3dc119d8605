"""`help()` is of use on every public class and function, and its examples run."""

import doctest
import inspect
import re

import matplotlib
import pytest
from matplotlib import pyplot

import sdcm_dask as sdcm
from sdcm_dask.models.comparison import Comparison
from sdcm_dask.models.explanation import Explanation
from sdcm_dask.models.lam_path import LamPath
from sdcm_dask.nightly.job import NightlyResult
from sdcm_dask.report.summary import Summary
from sdcm_dask.serving.event_scorer import EventScorer
from sdcm_dask.serving.scorer import Scorer

RETURNED = [Comparison, EventScorer, Explanation, LamPath, NightlyResult, Scorer, Summary, sdcm.Graph]
EXPORTED = [getattr(module, name) for module in (sdcm, sdcm.datasets, sdcm.plots) for name in module.__all__]
METHODS = [
    method
    for owner in EXPORTED + RETURNED
    if inspect.isclass(owner)
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if method.__module__.startswith("sdcm_dask") and not name.startswith("_")
]
PUBLIC = pytest.mark.parametrize(
    "public", list(dict.fromkeys(EXPORTED + RETURNED + METHODS)), ids=lambda public: public.__qualname__
)


def named_in(docstring, section):
    """The names that a section of a NumPy-style docstring describes."""
    body = re.search(rf"^{section}\n-+\n(.*?)(\n\n|\Z)", docstring, re.DOTALL | re.MULTILINE)
    return {
        name
        for line in re.findall(r"^\S.*", body[1] if body else "", re.MULTILINE)
        for name in line.split(", ")
    }


@PUBLIC
def test_the_example_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(public), {}, public.__name__, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed


@PUBLIC
def test_what_goes_in_and_comes_out_is_described_and_typed(public):
    docstring = inspect.getdoc(public)
    if inspect.isclass(public) and not hasattr(public, "fit"):
        assert issubclass(public, Exception) or named_in(docstring, "Attributes")
        return
    signature = inspect.signature(public)
    assert named_in(docstring, "Parameters") == set(signature.parameters) - {"self"}
    assert not re.search(r"\bAny\b", str(signature))
    if inspect.isclass(public):
        assert named_in(docstring, "Attributes")
    else:
        assert bool(named_in(docstring, "Returns")) == (signature.return_annotation is not None)
