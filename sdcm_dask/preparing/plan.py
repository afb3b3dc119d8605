"""What `prepare` is to make of the tables, and the terms that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from sdcm_dask.columns.hops import neighbor_columns
from sdcm_dask.files.column_names import MAX_TERMS
from sdcm_dask.findings import Findings
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.graph.limits import TermCount, count_terms
from sdcm_dask.graph.links.link_tables import LinkTable
from sdcm_dask.graph.store import Recipe, Store
from sdcm_dask.options import StoreOptions, TableOptions
from sdcm_dask.outcomes.outcome import Outcome, outcome_of
from sdcm_dask.outcomes.registry import outcome_for
from sdcm_dask.preparing.event_summaries import EventSource
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.time.records import Timing
from sdcm_dask.terms.encoding import fit_encoding, fit_splines


@dataclass(frozen=True)
class Plan:
    """What to make of the tables. With `recipe`, features are treated exactly as they were for a model."""

    options: TableOptions
    store: StoreOptions = field(default_factory=StoreOptions)
    seed: int = 0
    earlier_scores: Sequence[str] = ()
    recipe: Recipe | None = None
    links: dict[str, LinkTable] = field(default_factory=dict)
    choices: Any = None
    """The long choice table."""
    events: dict[str, EventSource] = field(default_factory=dict)
    without_links: bool = False
    """Whether the link columns only stay out of the features, and link nobody."""
    wound_back: bool = False
    """Whether the accounts, links and edges are those of the moment `as_of` already, with this `timing`."""
    timing: Timing | None = None
    earlier_events: Store | None = None
    """A fitted store of events, which has the history before a table to score."""

    @property
    def outcome_type(self) -> type[Outcome]:
        if self.recipe:
            return type(outcome_of(self.recipe))
        return outcome_for(vars(self.options) | {"choices": self.choices})


def readings_of(recipe: Recipe) -> list[str]:
    """What makes other terms or labels of the same stored columns, and so belongs in the fingerprint."""
    readings = (
        recipe.encoding.formula,
        recipe.options.missing == "drop",
        recipe.timing,
        recipe.options.outcome,
    )
    return [repr(one) for one in readings if one]


def with_all_terms(tasks: Tasks, store: Store) -> Store:
    """Encode the neighbours' means and the splines too. If splines are too many, the furthest means go without."""
    recipe = store.recipe
    parts = store.parts("features")
    findings = Findings()
    means = neighbor_columns(recipe.given, hops := recipe.neighbor_hops)
    columns = [*recipe.given.columns, *means]
    by_hop = [means[hop::hops] for hop in range(hops, 0, -1)]
    if recipe.encoding.formula:
        encoding = recipe.encoding + fit_encoding(tasks, parts, means)
    else:
        splined = partial(fit_splines, spared=by_hop, room=MAX_TERMS, findings=findings)
        encoding = (splined if recipe.splines else fit_encoding)(tasks, parts, columns)
        encoding = encoding.unmarked() if recipe.options.missing == "drop" else encoding
    findings.warn()
    audit = replace(store.audit, notices=store.audit.notices + findings.audit.notices)
    return replace(store, recipe=replace(recipe, encoding=encoding), audit=audit)


def planned_terms(checked: CheckedTables, plan: Plan) -> TermCount:
    if plan.recipe:
        terms = len(plan.recipe.encoding.terms)
        return TermCount(terms, terms)
    neighbor_columns(checked.encoding, plan.store.neighbor_hops)  # Refuses a column that has such a name.
    more = max(len(checked.formula.terms) - len(checked.encoding.terms), 0) if checked.formula else 0
    return TermCount(*(terms + more for terms in count_terms(checked.encoding, plan.store)))
