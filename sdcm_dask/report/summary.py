"""A fit in a screenful, as text and as HTML."""

from html import escape
from textwrap import fill
from typing import Any

from sdcm_dask.report.estimates import estimates, predicted_event, shown_tables
from sdcm_dask.results.manifest import MODEL_NAMES, Boosting, ChoiceFacts, Manifest, Numbers
from sdcm_dask.results.result import Result
from sdcm_dask.results.trees import FEATURE_TREES, GRAPH_TREES
from sdcm_dask.runtime.formats.html import facts_html, without_maths
from sdcm_dask.wording import counted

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
_QUALITIES = {
    "roc_auc": "ROC-AUC",
    "average_precision": "average precision",
    "log_loss": "log loss",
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
        self.title = f"{MODEL_NAMES[result.manifest.model]}: {predicted_event(result.recipe)}"
        self.facts = _facts(result)
        self.table, self._shown = estimates(result), shown_tables(result)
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
            f"<p><b>{title}</b> {escape(reading)}</p>" * bool(title) + cells.to_html()
            for title, cells, reading in self._shown
        )
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        body = f"{facts_html(self.title, self.facts)}{table}<ul>{notes}</ul>"
        return without_maths(body)


def held_out_fact(held: dict[str, Any]) -> str:
    ranking = "" if held.get("roc_auc") is None else f"ROC-AUC {held['roc_auc']:.3f}, "
    others = f"accuracy {held['accuracy']:.3f}, log loss {held['log_loss']:.3f}"
    return f"{counted(held['nodes'], 'label')}: {ranking}{others}"


def network_fact(fit: Manifest) -> str:
    test = fit.network_test
    assert test is not None
    chance = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.3f}"
    if fit.boosting:
        finding = f"held-out labels are {'' if test.rejects else 'not clearly '}better predicted with it than without"
    else:
        verb = "choose" if test.rejects else "are not clearly"
        finding = f"linked nodes {verb} more alike than their features explain"
    return f"{'matters' if test.rejects else 'no evidence that it matters'}: {finding} (z = {test.z:.1f}, {chance})"


def cross_fit_facts(fit: Manifest) -> dict[str, str]:
    """The quality of the cross-fitted predictions beside a logit's, or how to get it."""
    if (cross := fit.cross_fit) is None:
        how = (
            "`sdcm compare` (compare)"
            if fit.settings.get("classes")
            else '--lam auto (lam="auto"), or `sdcm compare`'
        )
        return {"Cross-fitted": f"no; for held-out quality and calibration beside Logit, use {how}"}

    def quality(metrics: Numbers) -> str:
        names = {"accuracy": "accuracy"} | _QUALITIES if fit.choices else _QUALITIES
        shown = [f"{name} {metrics[key]:.3f}" for key, name in names.items() if metrics.get(key) is not None]
        return ", ".join(shown)

    facts = {"Cross-fitted": f"{quality(cross.model)} ({cross.folds} folds)"}
    facts |= {"No graph": quality(fit.boosting.without_graph)} if fit.boosting else {}
    return facts | {"Logit": quality(cross.logit)}


def likelihood_fact(fit: Manifest) -> str:
    if (criteria := fit.information_criteria) is not None:
        return "log-likelihood {:,.2f}, AIC {:,.2f}, BIC {:,.2f}".format(*criteria)
    held_out = fit.held_out_log_likelihood
    return "" if held_out is None else f"held-out log-likelihood {held_out:,.2f}"


def kinds_fact(fit: Manifest) -> str:
    if fit.boosting:
        return "importance " + ", ".join(f"{name} {size:.2f}" for name, size in fit.boosting.links.items())
    return "weights " + ", ".join(f"{name} {kind.weight:.2g}" for name, kind in fit.kinds.items())


def _blend_fact(boosting: Boosting, labeled: int) -> str:
    names = {GRAPH_TREES: "all columns", FEATURE_TREES: "the features"}
    members = [
        f"{weight:.2f} x "
        + (f"{counted(boosting.trees[name], 'tree')} on {names[name]}" if name in names else "LLGR")
        for name, weight in boosting.weights.items()
    ]
    sampled = f"; the trees saw a sample of {boosting.labels:,} labels" * (boosting.labels < labeled)
    return " + ".join(members) + sampled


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


def _choice_facts(fit: Manifest, choices: ChoiceFacts) -> dict[str, str]:
    shares = sorted(zip(choices.shares, fit.recipe.choice_coding.names, strict=True), reverse=True)
    chosen = ", ".join([*(f"{name} {share:.1%}" for share, name in shares[:6]), *["..."] * (len(shares) > 6)])
    facts = {"Choices": f"{counted(choices.situations, 'situation')}: {chosen}"}
    value, parameters = (fit.likelihood.value, fit.likelihood.parameters) if fit.likelihood else (None, None)
    facts["Null"] = f"log-likelihood {choices.null_log_likelihood:,.2f} at equal shares"
    if value is not None and choices.null_log_likelihood:
        plain, adjusted = (
            1 - one / choices.null_log_likelihood for one in (value, value - (parameters or 0))
        )
        facts["Null"] += f"; against that, rho-squared {plain:.4f}, adjusted {adjusted:.4f}"
    if constants := choices.constants_log_likelihood:
        facts["Constants"] = f"log-likelihood {constants:,.2f} with constants alone"
        if value is not None:
            facts["Constants"] += f"; against that, rho-squared {1 - value / constants:.4f}"
    return facts


def _facts(result: Result) -> dict[str, str]:
    fit, spread = result.manifest, result.manifest.spread
    rounds = f"{counted(fit.rounds, 'round')}, objective {fit.objective:,.4f}"
    settings, whose = fit.settings | fit.chosen, "its LLGR's" if fit.boosting else "the"
    facts = {"Network": network_fact(fit)} if fit.network_test else {}
    if fit.lam is not None or fit.cross_fit:
        facts |= cross_fit_facts(fit)
    if len(fit.kinds) > 1 and fit.network_matters:
        facts["Kinds"] = kinds_fact(fit)
    if fit.boosting:
        facts["Blend"] = _blend_fact(
            fit.boosting, fit.labeled if fit.cross_fit is None else fit.cross_fit.labels
        )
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
    if fit.choices:
        facts |= _choice_facts(fit, fit.choices)
    elif fit.lam is not None:
        facts["Spread"] = f"log-odds vary by {spread.features:.2f} from the features"
        if fit.network_matters and fit.offset_spread is not None:
            facts["Spread"] += (
                f" and {fit.offset_spread:.2f} from the network, each node's own label left out"
            )
        facts["Spread"] += " (standard deviations)"
    if fit.young_labels:
        facts["Young"] = (
            f"{counted(fit.young_labels, 'label')} too recent to train on, used only as evidence about neighbours"
        )
    if rate := settings.get("base_rate"):
        facts["Base rate"] = (
            f"{rate:g}, which moved the log-odds by {fit.base_rate_shift:+.2f}; the metrics are from before that"
        )
    if result.classes is not None:
        facts["Class shares"] = ", ".join(f"{share:.1%}" for share in result.shares)
        if errors := fit.choices and fit.choices.errors:
            facts["Class shares"] += (
                f" (standard errors {', '.join(f'{one:.1%}' for one in errors.share_errors)})"
            )
        elif fit.lam is not None or not fit.choices:
            facts["Intervals"] = "none: this latent-class model has no standard errors"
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
