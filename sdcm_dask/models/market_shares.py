"""Predicted shares, their elasticities, consumer surplus, and ratios of coefficients.

Shares are over the situations whose choice is in the graph, each by its weight and its number of choices. Errors are
by the delta method, whose slopes are differences along the saved moves of the parameters.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store, column
from sdcm_dask.inference.units import Z95, std_errors, with_tests
from sdcm_dask.kernels.choices.problem import ChoiceProblem
from sdcm_dask.kernels.threads import totals
from sdcm_dask.outcomes.choice.alternatives import place_of
from sdcm_dask.outcomes.choice.coding import ALTERNATIVE, ChoiceCoding, coding_of, named_attribute
from sdcm_dask.outcomes.choice.problems import Situations, load_situations
from sdcm_dask.outcomes.choice.response import Response
from sdcm_dask.results.result import Result
from sdcm_dask.rules import number
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.terms.codings import NumberCoding

Array = np.ndarray

_STEP = 1e-3  # Of a move, which is one standard error.
_RELATIVE_CHANGE = 1e-4  # Of an attribute, either way.
_SAMPLED_SITUATIONS, _SAMPLED_CHOOSERS = (
    20_000,
    500,
)  # The errors' slopes are means, for which so many suffice.

Respond = Callable[..., tuple[Array, Array]]
Sums = Callable[[Situations, ChoiceCoding], Callable[[Respond], Array]]
"""From a block's situations to a function that adds up what a model makes of them."""


class Scenario(NamedTuple):
    """The `attribute` of the alternatives at the `places` becomes `times` its value, `plus` this."""

    attribute: str
    places: list[int]
    times: float
    plus: float

    @classmethod
    def of(
        cls, coding: ChoiceCoding, attribute: str, alternative: Any, times: float, plus: float
    ) -> "Scenario":
        for name, value in (("times", times), ("plus", plus)):
            number(-1e300).check(name, value)
        name = named_attribute(attribute, _numbers(coding), "`attribute`")
        if alternative is not None:
            return cls(name, [place_of(alternative, coding.alternatives, "`alternative`")], times, plus)
        lacking = [filling.place for filling in coding.fillings if filling.attribute == name]
        return cls(name, [place for place in range(coding.width) if place not in lacking], times, plus)

    def problem(self, situations: Situations, coding: ChoiceCoding) -> ChoiceProblem:
        """With the changed attributes, in double precision."""
        rows, values = situations.rows, column(situations.rows, self.attribute, np.float64)
        alternative = column(rows, ALTERNATIVE, np.int8)
        moved = np.where(np.isin(alternative, self.places), values * self.times + self.plus, values)
        rows = rows.set_column(rows.column_names.index(self.attribute), self.attribute, pa.array(moved))
        terms = coding.attributes.transform(rows, np.empty((len(rows), coding.attribute_count), order="F"))
        attributes = np.zeros(situations.problem.attributes.shape)
        attributes[:, situations.situation, alternative] = terms.T
        return situations.problem._replace(attributes=attributes)


def predicted_shares(
    result: Result, attribute: str | None, alternative: Any, times: float, plus: float
) -> pd.DataFrame:
    coding = coding_of(result.recipe)
    if attribute is None and (alternative, times, plus) != (None, 1, 0):
        raise InputError("Name the `attribute` that changes.")
    scenario = None if attribute is None else Scenario.of(coding, attribute, alternative, times, plus)
    shares, errors = _estimate(result, "Predicting shares", partial(_share_sums, scenario), _shares)
    names = ["observed", "predicted", *(["after", "change"] if scenario else [])]
    table = pd.DataFrame({"alternative": coding.alternatives} | dict(zip(names, shares, strict=True)))
    for name, share, error in zip(names[1:], shares[1:], () if errors is None else errors[1:], strict=False):
        table[f"{name}_lower"], table[f"{name}_upper"] = share - Z95 * error, share + Z95 * error
    return table


def _share_sums(
    scenario: Scenario | None, situations: Situations, coding: ChoiceCoding
) -> Callable[[Respond], Array]:
    loss = situations.problem.loss
    problems = [situations.problem, *([scenario.problem(situations, coding)] if scenario else [])]
    return lambda respond: np.array(
        [loss.outcome_sums()[0], *(loss.amounts @ respond(one)[0] for one in problems)]
    )


def _shares(sums: Array) -> Array:
    return np.vstack([sums, sums[2:] - sums[1]]) / sums[0].sum()


def elasticities(result: Result) -> pd.DataFrame:
    coding = coding_of(result.recipe)
    if not (names := _numbers(coding)):
        raise InputError("Elasticities are in attributes that are numbers, and this model has none.")
    values, errors = _estimate(result, "An elasticity", partial(_elasticity_sums, names), _elasticities)
    rows = pd.MultiIndex.from_product(
        [names, coding.alternatives, coding.alternatives], names=["attribute", "alternative", "share_of"]
    )
    return _with_intervals(pd.DataFrame({"elasticity": values}, rows).reset_index(), "elasticity", errors)


def _elasticity_sums(
    names: list[str], situations: Situations, coding: ChoiceCoding
) -> Callable[[Respond], Array]:
    """The expected counts, and how they move with the log of each alternative's attribute."""
    amounts = situations.problem.loss.amounts

    def sums(respond: Respond) -> Array:
        lines = [amounts @ respond(situations.problem)[0]]
        for name, place in product(names, range(coding.width)):
            up, down = (Scenario(name, [place], 1 + side * _RELATIVE_CHANGE, 0) for side in (1, -1))
            change = respond(up.problem(situations, coding))[0] - respond(down.problem(situations, coding))[0]
            lines.append(amounts @ change / (2 * _RELATIVE_CHANGE))
        return np.array(lines)

    return sums


def _elasticities(sums: Array) -> Array:
    return np.ravel(sums[1:] / np.where(sums[0] > 0, sums[0], np.nan))


def consumer_surplus(
    result: Result, attribute: str, money: str, alternative: Any, times: float, plus: float
) -> pd.DataFrame:
    coding = coding_of(result.recipe)
    scenario, encoding = Scenario.of(coding, attribute, alternative, times, plus), coding.attributes
    name = named_attribute(money, _numbers(coding), "`money`")
    if [term for term, sources in zip(encoding.terms, encoding.sources, strict=True) if name in sources] != [
        name
    ]:
        raise InputError(
            f"A surplus needs one coefficient that turns utility into money, and {name!r} is transformed or interacts "
            "in the utility. Fit a model in which it stands alone."
        )
    result.response().check_money(place := encoding.terms.index(name))
    if (result.coefficients().query("term == @name")["estimate"] >= 0).any():
        raise InputError(
            f"More of {name!r} does not lower the utility, so it is no price. Name a cost as `money`."
        )
    sums = partial(_surplus_sums, scenario, place)
    values, errors = _estimate(
        result, "A surplus", sums, lambda sums: encoding.scale[place] * sums[:1] / sums[1]
    )
    return _with_intervals(pd.DataFrame({"money": name, "change": values}), "change", errors)


def _surplus_sums(
    scenario: Scenario, money: int, situations: Situations, coding: ChoiceCoding
) -> Callable[[Respond], Array]:
    before, after, amounts = (
        situations.problem,
        scenario.problem(situations, coding),
        situations.problem.loss.amounts,
    )
    return lambda respond: np.array(
        [amounts @ (respond(after, money)[1] - respond(before, money)[1]), amounts.sum()]
    )


def ratios(result: Result, denominator: str) -> pd.DataFrame:
    """With errors by the delta method, if the fit has any."""
    encoding = coding_of(result.recipe).attributes
    terms, tables = encoding.terms, []
    below = terms.index(named_attribute(denominator, terms, "`denominator`"))
    sizes, covariances = result.attribute_coefficients(below)
    others = [one for one in encoding.sources if set(one) > set(encoding.sources[below])]
    proviso = ", where the terms in which that interacts are 0" if others else ""
    for t, own in enumerate(sizes):
        found = pd.DataFrame(
            {"term": terms, "ratio": own / own[below]} | ({} if result.classes is None else {"class": t})
        )
        if covariances:
            slopes = (np.eye(len(terms)) - np.outer(found["ratio"], np.eye(len(terms))[below])) / own[below]
            found = with_tests(found.assign(std_error=std_errors(slopes, covariances[t])), "ratio")
        found["willingness_to_pay"] = -found["ratio"]
        if covariances:
            found["willingness_to_pay_lower"], found["willingness_to_pay_upper"] = (
                -found["upper"],
                -found["lower"],
            )
        found["meaning"] = [
            _meaning(term, terms[below], ratio) + proviso
            for term, ratio in zip(terms, found["ratio"], strict=True)
        ]
        tables.append(found.drop(index=below))
    return pd.concat(tables, ignore_index=True)


def _meaning(term: str, denominator: str, ratio: float) -> str:
    """The sign of a ratio in words. It is above 0 where both terms lower the utility, or both raise it."""
    return (
        f"one unit {'less' if ratio > 0 else 'more'} of {term} offsets {abs(ratio):.3g} more of {denominator}"
    )


def _numbers(coding: ChoiceCoding) -> list[str]:
    codings = coding.trained_attributes.encoding.codings
    return [
        one.column
        for one in codings
        if isinstance(one, NumberCoding) and one.column not in coding.shared_columns
    ]


def _with_intervals(table: pd.DataFrame, name: str, errors: Array | None) -> pd.DataFrame:
    if errors is None:
        return table
    return table.assign(std_error=errors, lower=table[name] - Z95 * errors, upper=table[name] + Z95 * errors)


def _estimate(
    result: Result, purpose: str, sums: Sums, finish: Callable[[Array], Array]
) -> tuple[Array, Array | None]:
    """What `finish` makes of the sums over all situations, and its standard errors if the fit has any."""
    errors = result.manifest.choices.errors if result.manifest.choices else None
    with result.reading(purpose) as fitted_store:
        tasks, store = Tasks(), replace(fitted_store, recipe=result.recipe)
        shared = {"store": store, "response": tasks.share(result.response()), "sums": sums}

        def at(moves: list[Array | None], rate: float) -> list[Array]:
            given = store.numbers, result.score_parts()
            return list(
                map(
                    finish,
                    totals(tasks.run("share-sums", _block_sums, *given, moves=moves, rate=rate, **shared)),
                )
            )

        [values] = at([None], 1.0)
        if not (errors and errors.moves):
            return values, None
        moves = _STEP * np.array(errors.moves)
        rate = max(
            _SAMPLED_SITUATIONS / coding_of(result.recipe).situations,
            _SAMPLED_CHOOSERS / result.manifest.labeled,
        )
        centre, *moved = at([0 * moves[0], *moves], rate)
    return values, np.linalg.norm(np.array(moved) - centre, axis=0) / _STEP


def _block_sums(
    block: int,
    scores: str,
    store: Store,
    response: Response,
    sums: Sums,
    moves: list[Array | None],
    rate: float,
) -> tuple[Array, ...]:
    """For each move, over a sample of the choosers at this `rate`."""
    sampled = random_by_id(block, store, np.uint64(7)) / 2.0**64 <= rate
    situations, nodes = (
        load_situations(block, store, sampled, observed=True),
        response.of_block(store, block, scores),
    )
    add_up = sums(situations, coding_of(store.recipe))

    def responding(move: Array | None) -> Respond:
        return lambda problem, money=None: response.respond(problem, nodes, money, move)

    return tuple(add_up(responding(move)) for move in moves)
