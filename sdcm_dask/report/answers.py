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
from sdcm_dask.wording import counted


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
    if fit.cross_fit or fit.held_out or fit.forward:
        found.append(_quality(result))
    if not fit.event_trees:
        found.append(_convergence(result))
    own = result.own_answers()
    if fit.peers:
        found.insert(0, Answer("network", "Do nodes follow their peers?", *own["network"]))
    if result.outcome.has_positive:
        found.append(
            Answer("coefficients", "What drives the choice?", *own.get("coefficients") or _drivers(result))
        )
        if (fit.network_matters or not fit.network_test) and not fit.recipe.history and not fit.peers:
            found.append(
                Answer(
                    "network",
                    "Where does the network matter?",
                    *own.get("network") or _network(result, offsets),
                )
            )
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
    if fit.forward:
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
    encoding = result.recipe.encoding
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
        factors = [_factor(value) for value in rows["value"]]
        if result.classes:
            factors = [f"{factor} in class {t}" for t, factor in enumerate(factors)]
        unit = " per standard deviation" if term in numbers else ""
        doubt = " (uncertain: the interval spans 1)" if rows["unsure"].any() else ""
        details.append(f"{term}: odds {', '.join(factors)}{unit}{doubt}")
    order = ", clear effects first" if table["unsure"].nunique() > 1 else ""
    return f"The terms that move the odds most{order}:", details


def _factor(log_odds: float) -> str:
    factor = np.exp(np.clip(log_odds, -700, 700))
    return f"×{factor:,.0f}" if 100 <= factor < 1e6 else f"×{factor:.3g}"


def _network(result: Result, offsets: OffsetSurvey | None) -> tuple[str, list[str]]:
    fit = result.manifest
    if fit.lam is None:
        return "This model ignores it. LLGR, LCGR and Boosted use it.", []
    if offsets is None:
        return "Nowhere: the graph has no edges.", []
    spread, means = fit.spread, offsets.standing_out["offset"]
    lead = (
        f"The features move the log-odds by {spread.features:.2f} (a standard deviation). The offsets have seen their "
        'nodes\' own labels, which overstates their size: to measure it, fit with --lam auto (lam="auto").'
    )
    if fit.offset_spread is not None:
        lead = (
            f"With each node's own label left out, its offsets move the log-odds by {fit.offset_spread:.2f}, and the "
            f"features by {spread.features:.2f} (standard deviations)."
        )
    details = [
        f"It {verb} the odds in community {part.index[0]} "
        f"({counted(offsets.standing_out['nodes'][part.index[0]], 'node')}): {_factor(part.iloc[0])}"
        for verb, part in [("raises", means[means > 0.01]), ("lowers", means[means < -0.01])]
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
