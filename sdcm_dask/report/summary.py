"""A fit in a screenful, as text and as HTML."""

from html import escape
from textwrap import fill
from typing import Any

from sdcm_dask.manifest import MODEL_NAMES, Manifest, Numbers
from sdcm_dask.report.estimates import METRIC_NAMES, effects_title, metric_figure, shown_tables
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.html import facts_html, without_maths
from sdcm_dask.solvers.em.starts import agreeing_starts
from sdcm_dask.wording import counted, listed

_WIDTH = 100
_SHOWN_SETTINGS = (
    "classes",
    "coupling",
    "e_step",
    "cut_edges",
    "lam",
    "gamma",
    "kappa",
    "alpha",
    "normalize",
    "calibrate",
)
_QUALITIES = METRIC_NAMES | {
    "rho_squared": "rho-squared against equal shares",
    "calibration_slope": "calibration slope",
}
_INPUT_COUNTS = {
    "repeated_node_rows": ("repeated node row", "merged"),
    "incomplete_labels": ("label", "of incomplete nodes dropped"),
    "added_nodes": ("node", "added from the edges"),
    "repeated_edges": ("repeated or reversed edge", "merged"),
    "self_loops": ("self-loop", "dropped"),
    "zero_weight_edges": ("edge", "of weight zero dropped"),
    "edges_with_unknown_ends": ("edge", "with an unknown end dropped"),
}
_TIME_COUNTS = {
    "presumed_good": ("row", "presumed negative"),
    "later_events": ("later event", "left out"),
    "later_accounts": ("later account", "left out"),
    "later_labels": ("label", "still to arrive"),
}


class Summary:
    """What `model.summary` returns. Print it to read it.

    Attributes
    ----------
    title
        The model, and what it predicts.
    facts
        Named lines of text about the fit.
    table
        A frame of the coefficients, in the units of the node table; for `Boosted`, of each part's importance.
    notes
        What was wrong with the input or the fit.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> model = sdcm.LLGR().fit(graph)
    >>> print(model.summary())
    LLGR: the chance that label is 1
      Network ...
    """

    def __init__(self, result: Result) -> None:
        self.title = f"{MODEL_NAMES[result.manifest.model]}: {result.outcome.event}"
        self.facts = result.shown_facts(_facts(result))
        self.table, self._shown = result.summary_table(), shown_tables(result)
        self.notes = result.notices

    def __repr__(self) -> str:
        width = max(map(len, self.facts))
        lines = [self.title, *(f"  {name:<{width}}  {value}" for name, value in self.facts.items())]
        for title, cells, reading in self._shown:
            lines += ["", *filter(None, [title, cells.to_string(), fill(reading, _WIDTH)])]
        if self.notes:
            lines += ["", "Notes", *(f"  - {note}" for note in self.notes)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        table = "".join(
            (f"<p><b>{title}</b> {escape(reading)}</p>" if title else "") + cells.to_html()
            for title, cells, reading in self._shown
        )
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        body = f"{facts_html(self.title, self.facts)}{table}<ul>{notes}</ul>"
        return without_maths(body)


def held_out_fact(held: dict[str, Any]) -> str:
    return f"{counted(held['nodes'], 'label')}: {quality_fact(held, ('average_precision', 'rho_squared'))}"


def quality_fact(metrics: Numbers, omitted: tuple[str, ...] | None = None) -> str:
    """By default, accuracy is left out where there is a ROC-AUC."""
    if omitted is None:
        omitted = ("accuracy",) if "roc_auc" in metrics else ()
    shown = (key for key in _QUALITIES if metrics.get(key) is not None and key not in omitted)
    return ", ".join(f"{_QUALITIES[key]} {metric_figure(metrics[key])}" for key in shown)


def plain_name(result: Result) -> str:
    """Of the model without offsets."""
    return MODEL_NAMES[result.outcome.plain_model]


def chance(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def network_fact(result: Result) -> str:
    test = result.manifest.network_test
    assert test is not None
    finding = result.network_findings[test.rejects]
    verdict = "matters" if test.rejects else "no evidence that it matters"
    return f"{verdict}: {finding} (z = {test.z:.1f}, {chance(test.p_value)})"


def cross_fit_facts(result: Result) -> dict[str, str]:
    """The quality of the cross-fitted predictions beside a logit's, or how to get it."""
    fit = result.manifest
    if (cross := fit.cross_fit) is None:
        how = (
            "`sdcm compare` (compare)"
            if fit.settings.get("classes")
            else '--lam auto (lam="auto"), or `sdcm compare`'
        )
        return {
            "Cross-fitted": f"no; for held-out quality and calibration beside {plain_name(result)}, use {how}"
        }
    model = f"{quality_fact(cross.model)} ({cross.folds} folds)"
    return {"Cross-fitted": model, plain_name(result): quality_fact(cross.logit)} | result.own_facts()


def forward_facts(fit: Manifest) -> dict[str, str]:
    if later := fit.later:
        facts = {"Forward": quality_fact(later.metrics)}
        facts |= {"No graph": quality_fact(later.without_graph)} if later.without_graph else {}
        return facts | {
            "Period": f"{counted(later.labels, 'mature row')} from {later.start} to {later.end}, predicted by a fit as "
            "of its start; only the labels were wound back, so later links and features flatter it"
        }
    assert fit.forward is not None
    forward, rows = fit.forward, "event" if fit.recipe.history else "account"
    figures = [
        f"{_QUALITIES[name]} {getattr(forward, name):.3f} ({lower:.3f} to {upper:.3f})"
        for name, (lower, upper) in forward.intervals.items()
    ]
    facts = {"Forward": ", ".join(figures)}
    if forward.without_graph:
        facts["No graph"] = quality_fact(forward.without_graph)
        if forward.gain_z is not None and forward.gain_z < -2:
            facts["No graph"] += ": clearly better, so the links mislead this model about new rows"
    facts["Period"] = (
        f"{counted(forward.labels, f'mature {rows}')} from {forward.start} to {forward.end}, {forward.base_rate:.2%} "
        "positive, predicted by a fit as of its start"
    )
    if not fit.recipe.history:
        facts["Period"] += "; only the labels were wound back, so later links and features flatter it"
    return facts


def quality_facts(result: Result) -> dict[str, str]:
    """The forward figures if there are times. A figure from random folds says what it is."""
    fit = result.manifest
    facts = cross_fit_facts(result) if fit.lam is not None or fit.cross_fit else {}
    if fit.residuals:
        facts["In sample"] = quality_fact(fit.residuals.metrics)
    if fit.forward or fit.later:
        facts = {name: text for name, text in facts.items() if name not in (plain_name(result), "No graph")}
        if facts.pop("Cross-fitted", None) and fit.cross_fit:
            facts["Cross-fitted"] = (
                f"{quality_fact(fit.cross_fit.model)}: from random folds, which see later labels, and so flatter the "
                "model on new accounts"
            )
        return forward_facts(fit) | facts
    times = fit.recipe.baseline.times if result.outcome.has_positive and not fit.recipe.timing else ()
    if fit.cross_fit or (times and fit.held_out):
        facts["Judged"] = "on rows of the same time as the labels; later rows may fare worse"
    if times:
        facts["Times"] = (
            f"{listed(times, 2)} looks like a time; to judge on later rows, name it in --time (time=) for events, or "
            "--created (created=) for accounts"
        )
    return facts


def likelihood_fact(fit: Manifest) -> str:
    if (criteria := fit.information_criteria) is not None:
        return "log-likelihood {:,.2f}, AIC {:,.2f}, BIC {:,.2f}".format(*criteria)
    held_out = fit.held_out_log_likelihood
    return "" if held_out is None else f"held-out log-likelihood {held_out:,.2f}"


def _setting(name: str, value: Any, chosen: bool) -> str:
    return f"{name}={value:.3g}" if chosen and isinstance(value, float) and value % 1 else f"{name}={value}"


def cleaned(result: Result) -> str:
    """What the check of the input merged, added and dropped; empty if nothing."""
    counts = result.manifest.audit.counts
    return ", ".join(
        f"{counted(counts[name], noun)} {fate}"
        for name, (noun, fate) in _INPUT_COUNTS.items()
        if counts.get(name)
    )


def _facts(result: Result) -> dict[str, str]:
    fit = result.manifest
    rounds = f"{counted(fit.rounds, 'round')}, objective {fit.objective:,.4f}"
    settings = fit.settings | fit.chosen
    whose = "the" if "lam" in fit.settings else "its LLGR's"
    facts = {"Network": network_fact(result)} if fit.network_test else {}
    facts |= quality_facts(result)
    if len(fit.kinds) > 1 and fit.network_matters:
        facts["Kinds"] = result.kinds_fact()
    facts |= {
        "Converged": f"yes, in {rounds}" if fit.converged else f"NO, stopped after {rounds}",
        "Graph": f"{counted(fit.nodes, 'node')} ({fit.labeled:,} labelled), {counted(fit.edges, 'edge')}, "
        f"{fit.communities:,} {'community' if fit.communities == 1 else 'communities'}, "
        f"{counted(fit.blocks, 'block')}",
        "Settings": ", ".join(
            _setting(name, settings[name], name in fit.chosen)
            for name in _SHOWN_SETTINGS
            if settings.get(name) is not None
        )
        + (f" ({whose} penalties were chosen on left-out labels)" if fit.selection else ""),
    }
    if result.classes is not None:
        facts["Class shares"] = ", ".join(f"{share:.1%}" for share in result.shares)
    if fit.starts:
        facts["Starts"] = f"{agreeing_starts(fit.starts)} of {len(fit.starts)} reached the best optimum"
    facts |= result.outcome_facts()
    options = fit.recipe.options
    if groups := fit.recipe.encoding.groups:
        seen = "; the cross-fitted figures have seen them" if fit.cross_fit else ""
        facts[effects_title(str(options.fixed_effects))] = (
            f"yes, for {counted(len(groups.levels), 'group')}{seen}"
        )
    if options.directed and fit.lam is not None:
        facts["Directions"] = (
            "pooled, since this model treats both ends of an edge alike; PeerEffects keeps them"
        )
    if options.adoption:
        facts["Adoption"] = "a node's rows after its first yes are left out"
    if timing := fit.recipe.timing:
        counts = fit.audit.counts
        fates = [
            f"{counted(counts[name], noun)} {fate}"
            for name, (noun, fate) in _TIME_COUNTS.items()
            if counts.get(name)
        ]
        mature = (
            f"labels are mature after {timing.clock.words(timing.mature_age)}" if timing.mature_age else ""
        )
        facts["As of"] = "; ".join(filter(None, [timing.clock.text(timing.as_of), mature, *fates]))
    if fit.young_labels:
        facts["Young"] = (
            f"{counted(fit.young_labels, 'label')} too recent to train on, used only as evidence about neighbours"
        )
    if rate := settings.get("base_rate"):
        facts["Base rate"] = (
            f"{rate:g}, which moved the log-odds by {fit.base_rate_shift:+.2f}; the metrics are from before that"
        )
    if fit.class_selection:
        losses = ", ".join(f"{row['log_loss']:.4f} with {row['classes']}" for row in fit.class_selection)
        facts["Classes"] = f"{result.classes}, chosen by the held-out log loss: {losses}"
    if fit.intervals:
        facts["Intervals"] = "95%"
    if text := likelihood_fact(fit):
        facts["Likelihood"] = text
    if held := fit.held_out:
        facts["Held out"] = held_out_fact(held)
    if text := cleaned(result):
        facts["Cleaned"] = text
    facts["Time"] = f"prepare {fit.seconds['prepare']:.1f} s, fit {fit.seconds['fit']:.1f} s"
    return facts
