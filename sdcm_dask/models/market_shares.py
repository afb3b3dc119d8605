"""Predicted shares, their elasticities, and ratios of coefficients.

Shares are over the situations whose choice is in the graph, each by its weight and its number of choices.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import match
from sdcm_dask.graph.store import Store, column
from sdcm_dask.inference.units import std_errors, with_tests
from sdcm_dask.kernels.threads import totals
from sdcm_dask.outcomes.choice.alternatives import place_of
from sdcm_dask.outcomes.choice.coding import ALTERNATIVE, ChoiceCoding, coding_of
from sdcm_dask.outcomes.choice.explanation import stored_fit
from sdcm_dask.outcomes.choice.problems import load_situations
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.fitted import BlockFit
from sdcm_dask.terms.codings import NumberCoding
from sdcm_dask.wording import listed


def predicted_shares(
    result: Result, attribute: str | None, alternative: Any, times: float, plus: float
) -> pd.DataFrame:
    coding, change = coding_of(result.recipe), None
    if attribute is not None:
        name = _named(attribute, _numbers(coding), "attribute")
        places = list(range(len(coding.alternatives)))
        if alternative is None:
            lacking = [filling.place for filling in coding.fillings if filling.attribute == name]
            places = [place for place in places if place not in lacking]
        else:
            places = [place_of(alternative, coding.alternatives, "`alternative`")]
        change = partial(_changed, name=name, places=places, times=times, plus=plus)
    elif (alternative, times, plus) != (None, 1, 0):
        raise InputError("Name the `attribute` that changes.")
    observed, before = _over_blocks(result, "Predicting shares", _share_sums, change=None)
    table = pd.DataFrame({"alternative": coding.alternatives, "observed": observed, "predicted": before})
    if change:
        table["after"] = _over_blocks(result, "Predicting shares", _share_sums, change=change)[1]
        table["change"] = table["after"] - table["predicted"]
    table[table.columns[1:]] /= observed.sum()
    return table


def elasticities(result: Result) -> pd.DataFrame:
    coding = coding_of(result.recipe)
    if not (names := _numbers(coding)):
        raise InputError("Elasticities are in attributes that are numbers, and this model has none.")
    slopes, expected = _over_blocks(
        result, "An elasticity", _elasticity_sums, places=list(map(coding.attributes.terms.index, names))
    )
    rows = pd.MultiIndex.from_product(
        [names, coding.alternatives, coding.alternatives], names=["attribute", "alternative", "share_of"]
    )
    return pd.DataFrame(
        {"elasticity": (slopes / np.where(expected > 0, expected, np.nan)).ravel()}, rows
    ).reset_index()


def ratios(result: Result, denominator: str) -> pd.DataFrame:
    """With errors by the delta method, if the fit has any."""
    terms, facts = coding_of(result.recipe).attributes.terms, result.manifest.choices
    below = terms.index(_named(denominator, terms, "denominator"))
    table = result.coefficients()
    tables = []
    sizes = (
        table.get("corrected", table["estimate"]).to_numpy().reshape(len(result.shares), -1)[:, : len(terms)]
    )
    for t, own in enumerate(sizes):
        found = pd.DataFrame(
            {"term": terms, "ratio": own / own[below]} | ({} if result.classes is None else {"class": t})
        )
        if facts and facts.errors:
            slopes = (np.eye(len(terms)) - np.outer(found["ratio"], np.eye(len(terms))[below])) / own[below]
            errors = std_errors(slopes, np.array(facts.errors.attribute_covariance[t]))
            found = with_tests(found.assign(std_error=errors), "ratio")
        found["willingness_to_pay"] = -found["ratio"]
        found["meaning"] = [
            _meaning(term, terms[below], ratio) for term, ratio in zip(terms, found["ratio"], strict=True)
        ]
        tables.append(found.drop(index=below))
    return pd.concat(tables, ignore_index=True)


def _meaning(term: str, denominator: str, ratio: float) -> str:
    """The sign of a ratio in words. It is above 0 where both terms lower the utility, or both raise it."""
    return (
        f"one unit {'less' if ratio > 0 else 'more'} of {term} offsets {abs(ratio):.3g} more of {denominator}"
    )


def _numbers(coding: ChoiceCoding) -> list[str]:
    return [one.column for one in coding.attributes.codings if isinstance(one, NumberCoding)]


def _named(name: str, among: list[str], argument: str) -> str:
    if (found := match(str(name), among)) is None:
        raise InputError(
            f"`{argument}` is {name!r}. Name one of these attributes: {listed(among, 20) or 'there are none'}."
        )
    return found


def _over_blocks(
    result: Result, purpose: str, function: Callable[..., tuple], **more: Any
) -> list[np.ndarray]:
    with result.reading(purpose) as store:
        tasks = Tasks()
        fits = tasks.map("read-fit", stored_fit, result.score_parts(), fit=tasks.share(result.manifest))
        parts = tasks.run(
            "share-sums", function, store.numbers, fits, store=store, coefficients=result.standardized, **more
        )
    return totals(parts)


def _changed(rows: pa.Table, name: str, places: list[int], times: float, plus: float) -> pa.Table:
    values = column(rows, name, np.float64)
    moved = np.where(np.isin(column(rows, ALTERNATIVE), places), values * times + plus, values)
    return rows.set_column(rows.column_names.index(name), name, [moved])


def _share_sums(
    block: int,
    fit: BlockFit,
    store: Store,
    coefficients: np.ndarray,
    change: Callable[[pa.Table], pa.Table] | None,
) -> tuple[np.ndarray, np.ndarray]:
    situations = load_situations(block, store, observed=True, change=change)
    loss = situations.problem.loss
    return loss.outcome_sums()[0], loss.amounts @ fit.probability(situations.problem, coefficients)


def _elasticity_sums(
    block: int, fit: BlockFit, store: Store, coefficients: np.ndarray, places: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """How the expected counts move with the log of each alternative's attribute, and those counts."""
    situations, encoding = load_situations(block, store, observed=True), coding_of(store.recipe).attributes
    problem = situations.problem
    weights = fit.membership[:, situations.problem.rows] * situations.problem.loss.amounts
    slopes = np.zeros((len(places), problem.alternatives, problem.alternatives))
    counts = np.zeros(problem.alternatives)
    for w, probability, weight in zip(
        coefficients, fit.by_class(problem, coefficients), weights, strict=True
    ):
        expected = weight[:, None] * probability
        counts += expected.sum(0)
        for slope, k in zip(slopes, places, strict=True):
            utility = problem.split(w)[1][k] * (
                problem.attributes[k] + encoding.center[k] / encoding.scale[k]
            )
            slope += np.diag((expected * utility).sum(0)) - (probability * utility).T @ expected
    return slopes, counts
