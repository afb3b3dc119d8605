"""A sentence or two for each question that a reader brings to a fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sdcm_dask.report.communities import OffsetSurvey
from sdcm_dask.report.estimates import clearest_effects, has_effects, largest_effects
from sdcm_dask.report.summary import (
    cleaned,
    forward_facts,
    held_out_fact,
    network_fact,
    quality_facts,
)
from sdcm_dask.results.result import Result
from sdcm_dask.wording import counted, rounded


class Answer(NamedTuple):
    """`section` is the anchor of the details, and `alarming` asks for the reader's attention."""

    section: str
    question: str
    lead: str
    details: list[str]
    alarming: bool = False


def answers(result: Result, offsets: OffsetSurvey | None) -> list[Answer]:
    fit = result.manifest
    found = [_network_test(result)] if fit.network_test else []
    if fit.cross_fit or fit.held_out or fit.forward or fit.later:
        found.append(_quality(result))
    if not fit.event_trees:
        found.append(_convergence(result))
    own = result.own_answers()
    if "peers" in own:
        found.insert(0, Answer("network", "Do nodes follow their peers?", *own["peers"]))
    if result.outcome.has_offset or "coefficients" in own:
        question = f"What drives {'the choice' if result.outcome.has_positive else result.outcome.name}?"
        found.append(Answer("coefficients", question, *own.get("coefficients") or _drivers(result)))
        if (fit.network_matters or not fit.network_test) and not fit.recipe.history and "peers" not in own:
            where = own.get("network") or _network(result, offsets)
            found.append(Answer("network", "Where does the network matter?", *where))
    return [*found, _input(result)]


def _network_test(result: Result) -> Answer:
    fit, fact = result.manifest, network_fact(result)
    lead = f"Yes. It {fact}." if fit.network_matters else f"There is {fact}."
    details = (
        []
        if fit.network_matters or fit.recipe.history
        else ["Offsets and communities may be noise here, so this page makes no claim about them."]
    )
    return Answer("network", "Does the network matter?", lead, details, not fit.network_matters)


def _quality(result: Result) -> Answer:
    fit = result.manifest
    lines = [f"Held out, {held_out_fact(fit.held_out)}."] if fit.held_out else []
    if fit.forward or fit.later:
        lines += [f"{name}: {text}." for name, text in forward_facts(fit).items()]
    elif fit.cross_fit:
        lines += [f"{name}: {text}." for name, text in quality_facts(result).items()]
    return Answer("held-out", "How well does it predict?", lines[0], lines[1:])


def _convergence(result: Result) -> Answer:
    fit = result.manifest
    rounds = counted(fit.rounds, "round")
    lead = f"Yes, in {rounds}." if fit.converged else "No. Treat the figures below with care."
    return Answer("convergence", "Did it converge?", lead, fit.notices, not fit.converged)


def _drivers(result: Result) -> tuple[str, list[str]]:
    encoding, words = result.recipe.encoding, result.outcome.words
    if not encoding.terms:
        return "The model has no features.", []
    if has_effects(result):
        details = []
        for row in clearest_effects(result).head(3).itertuples():
            unit = " per standard deviation" if pd.notna(row.spread) else ""
            doubt = " (uncertain: the interval spans 0)" if row.lower < 0 < row.upper else ""
            interval = f"{100 * row.lower:+.1f} to {100 * row.upper:+.1f}"
            details.append(f"{row.term}: {100 * row.effect:+.1f} points ({interval}){unit}{doubt}")
        return "The clearest effects on the probability, with 95% intervals:", details
    numbers = np.array(encoding.terms)[(encoding.center != 0) | (encoding.scale != 1)]
    table = largest_effects(result, len(encoding.terms))
    table["unsure"] = (table["lower"] < 0) & (table["upper"] > 0) if "lower" in table else False
    leading = table.sort_values("unsure", kind="stable").head(3 * len(result.shares))
    details = []
    for term, rows in leading.groupby("term", sort=False):
        factors = [_change(result, value) for value in rows["value"]]
        if result.classes:
            factors = [f"{factor} in class {t}" for t, factor in enumerate(factors)]
        unit = " per standard deviation" if term in numbers else ""
        doubt = f" (uncertain: the interval spans {1 if words.ratios else 0})" if rows["unsure"].any() else ""
        details.append(f"{term}: {words.moved} {', '.join(factors)}{unit}{doubt}")
    order = ", clear effects first" if table["unsure"].nunique() > 1 else ""
    return f"The terms that move the {words.moved} most{order}:", details


def _change(result: Result, value: float) -> str:
    """What this much more of the linear predictor does: as a factor, if the outcome has ratios."""
    if not result.outcome.words.ratios:
        return rounded(value, "+")
    factor = np.exp(np.clip(value, -700, 700))
    return f"×{factor:,.0f}" if 100 <= factor < 1e6 else f"×{factor:.3g}"


def _network(result: Result, offsets: OffsetSurvey | None) -> tuple[str, list[str]]:
    fit = result.manifest
    if fit.lam is None:
        return "This model ignores it. LLGR, LCGR and Boosted use it.", []
    if offsets is None:
        return "Nowhere: the graph has no edges.", []
    spread, means, words, unit = (
        fit.spread,
        offsets.standing_out["offset"],
        result.outcome.words,
        result.outcome.unit,
    )
    lead = (
        f"The features move the {words.predictor} by {rounded(spread.features)} (a standard deviation). "
        "The offsets have seen their nodes' own labels, which overstates their size: to measure it, fit with "
        '--lam auto (lam="auto").'
    )
    if fit.offset_spread is not None:
        lead = (
            f"With each node's own label left out, its offsets move the {words.predictor} by "
            f"{rounded(unit * fit.offset_spread)}, and the features by {rounded(spread.features)} "
            "(standard deviations)."
        )
    details = [
        f"It {verb} the {words.moved} in community {part.index[0]} "
        f"({counted(offsets.standing_out['nodes'][part.index[0]], 'node')}): {_change(result, part.iloc[0])}"
        for verb, part in [("raises", means[means > 0.01 * unit]), ("lowers", means[means < -0.01 * unit])]
        if len(part)
    ]
    if len(fit.kinds) > 1:
        details.append(f"The kinds of link have the {result.kinds_fact()}")
    if result.classes:
        details.append(
            f"It also sorts the nodes into classes: {', '.join(f'{s:.0%}' for s in result.shares)}"
        )
    return lead, details


def _input(result: Result) -> Answer:
    question, notices = "What was wrong with the input?", result.manifest.audit.notices
    tidied = [f"Cleaned: {text}."] if (text := cleaned(result)) else []
    if notices:
        return Answer(
            "input", question, f"{counted(len(notices), 'warning')}.", [*notices[:2], *tidied], True
        )
    return Answer("input", question, "No warnings." if tidied else "Nothing was found.", tidied)
