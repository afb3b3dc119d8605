"""Check a table of choices, and say what the check of the node table is left to do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import CLUSTER, GROUPINGS, WEIGHT, match, spelled_alike
from sdcm_dask.files.sources import open_source
from sdcm_dask.findings import Findings
from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.choice.alternatives import numbered_alternatives, place_of
from sdcm_dask.outcomes.choice.chosen import with_chosen_rule
from sdcm_dask.outcomes.choice.coding import ChoiceCoding
from sdcm_dask.outcomes.choice.columns import (
    OF_LONG_TABLES,
    ChoiceColumns,
    SavedChoices,
    needed_rows,
    resolve_columns,
    row_rules,
)
from sdcm_dask.outcomes.choice.situations import Fault, Survey, gather_situations
from sdcm_dask.outcomes.choice.utility import with_reference_first, within_situations
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.baseline import Spelling, Trained
from sdcm_dask.tables.infer.feature_types import FeatureRule
from sdcm_dask.tables.node_index import NodeIndex
from sdcm_dask.tables.node_numbering import NodePart, Numbering
from sdcm_dask.tables.node_table import NodeTable, encode_features
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import counted, listed, option


@dataclass(frozen=True)
class CheckedChoices:
    """The `parts` hold whole choosers. `ids` is a table of the choosers, which serves where there is no node table."""

    title: str
    coding: ChoiceCoding
    options: TableOptions
    """With this table's own headers."""
    parts: list[NodePart]
    features: Trained
    """Empty unless the coding has `own_features`."""
    ids: str

    def node_options(self, given: TableOptions) -> TableOptions:
        """Those of the `given` options that are about the node table and the edges."""
        left = [name for name in given.categorical if not self._has(name)]
        of_rows: dict[str, Any] = dict.fromkeys(("situation", "available", "attributes", "utility"))
        options = replace(given, categorical=left, **of_rows)
        if not self.coding.own_features:
            return options
        unused: dict[str, Any] = dict.fromkeys(("label", "sample_weight", *GROUPINGS, "formula"))
        return replace(options, id=self.options.id, features=(), **unused)

    def _has(self, name: str) -> bool:
        return match(name, list(self.options.categorical)) is not None

    def all_options(self, of_nodes: TableOptions) -> TableOptions:
        """The options of both tables together, with their own headers."""
        names = ["period", *OF_LONG_TABLES]
        if self.coding.own_features:
            names += ["label", "sample_weight", *GROUPINGS, "formula", "features"]
        return replace(of_nodes, **{name: getattr(self.options, name) for name in names})


def check_choices(
    data: Any,
    shape: str,
    own_features: bool,
    given: TableOptions,
    saved: SavedChoices | None,
    folder: str,
    tasks: Tasks,
    findings: Findings,
    make: Callable[..., ChoiceCoding],
) -> CheckedChoices:
    """`data` is the long choice table, or else the node table. With `saved`, it is read as in training."""
    named = [given.id, given.label, given.period, given.alternative, given.chosen]
    role = "choice table" if shape == "table" else "node table"
    source = open_source(data, role, tasks, expected=[name for name in named if name])
    columns = resolve_columns(source, given, shape, own_features, saved, findings)
    options, partitions = columns.options, source.partitions(f"{folder}/staging", tasks, findings)
    if not any(partition.rows for partition in partitions):
        raise InputError(f"{source.title} is empty: it has no rows. It needs {needed_rows(shape)}.")
    rules, profiled = row_rules(source, partitions, columns, shape, own_features, saved, tasks, findings)
    if options.chosen:
        rules = with_chosen_rule(rules, profiled, folder)
    parts, survey = gather_situations(tasks, partitions, rules, shape, folder)
    of_attributes = [rule for rule in rules.node.features if rule.name in columns.attributes.values()]
    if not saved and (fillings := survey.fillings(of_attributes)):
        rules = replace(rules, fillings=fillings)
        parts, survey = gather_situations(tasks, partitions, rules, shape, folder)
    if rules.numbered:
        rules = replace(
            rules, alternatives=numbered_alternatives(survey.offered, saved and saved.coding, source.title)
        )
    read = [rule.name for rule in of_attributes]
    attributes = audit_situations(source.title, survey, columns, read, bool(saved), findings)
    findings.stop_if_refused()
    findings.count("situations", survey.situations)

    alternative = [columns.named_as] if columns.named_as else []

    def encode(names: list[str], like: Trained | None, **more: Any) -> Trained:
        read = (*rules.node.features, *(FeatureRule(one, one, Spelling("category")) for one in alternative))
        own = replace(rules.node, features=tuple(rule for rule in read if rule.name in names))
        table = NodeTable(source, partitions, own, Numbering(parts, NodeIndex(), []), options, **more)
        return encode_features(table, like, tasks, findings)

    features = encode(list(columns.features.values()), saved and saved.features, formula=columns.formula)
    varying, utility = [name for name in attributes if ("varies", name) in survey.counts], columns.utility
    if utility and rules.alternatives:
        utility = within_situations(utility, varying, options, findings)
        utility = with_reference_first(utility, options, rules.alternatives.values)
    found = encode([*attributes, *alternative], saved and saved.coding.trained_attributes, formula=utility)
    sizes: dict[str, Any] = {"situations": survey.situations, "rows": survey.rows}
    if saved:
        return CheckedChoices(
            source.title, replace(saved.coding, **sizes), options, parts, features, f"{folder}/ids"
        )
    assert rules.alternatives is not None
    values, name = rules.alternatives.values, rules.alternatives.rule.name
    for place in sorted({filling.place for filling in rules.fillings}):
        lacking = [filling for filling in rules.fillings if filling.place == place]
        findings.notice(
            f"{source.title} has no {listed((one.attribute for one in lacking), 10)} in any row of the alternative "
            f"{values[place]!r}. That counts as {listed(dict.fromkeys(one.value or 0 for one in lacking))} there."
        )
    if not +survey.chosen:
        raise InputError(
            f"{source.title}, column {options.chosen!r}, is blank in every row. A fit needs choices."
        )
    if unchosen := [value for k, value in enumerate(values) if options.constants and not survey.chosen[k]]:
        findings.notice(
            f"{source.title}, column {name!r}, has {listed(unchosen)}, which nobody chose. Its constant is as low as "
            "the fit takes it, and means nothing."
        )
    if alike := spelled_alike(map(str, values)):
        findings.notice(
            f"{source.title}, column {name!r}, has alternatives that differ only in spaces or punctuation, and were "
            f"kept apart: {listed(alike)}. If they are one, write it one way."
        )
    reference = 0 if options.reference is None else place_of(options.reference, values, option("reference"))
    yes_no = shape == "period" and not options.alternatives
    coding = make(
        shape,
        name,
        values,
        reference,
        options.constants,
        yes_no,
        own_features,
        Encoding(formula=found.formula) if utility else found.encoding,
        found.baseline,
        utility_columns=found.encoding if utility else None,
        shared_columns=tuple(name for name in (*attributes, *alternative) if name not in varying),
        fillings=rules.fillings,
        **sizes,
    )
    return CheckedChoices(source.title, coding, options, parts, features, f"{folder}/ids")


def audit_situations(
    title: str,
    survey: Survey,
    columns: ChoiceColumns,
    attributes: list[str],
    scoring: bool,
    findings: Findings,
) -> list[str]:
    """Record the errors and warnings. Returns the `attributes` that can be used."""
    options = columns.options
    situation, choice = options.period or options.situation, options.alternative or options.label

    def found(fault: Fault, column: str | None, what: str) -> str:
        id, which = survey.examples[fault]
        example = f"{options.id} {id!r}"
        if situation not in (None, options.id):
            example += f", {situation} {which!r}"
        where = f"{title}, column {column!r}," if column else title
        return (
            f"{where} has {what} in {counted(survey.counts[fault], 'situation')}, such as that of {example}."
        )

    flag = option("period" if options.label or options.period else "situation")
    apart = f"If they are different situations, name their column in {flag}"
    refusals = {
        "conflict": (None, "rows that differ", f"Keep one row for each. {apart}."),
        "no alternative": (
            choice,
            "a blank",
            f"Name the alternative, or pass {option('not_missing')} if NA is one.",
        ),
        "twice": (choice, "an alternative twice", f"Keep one row for each. {apart}."),
        "no availability": (options.available, "a blank", "Write 1 or 0."),
        "unavailable": (
            options.chosen,
            "a choice that is not available",
            f"Mend it, or {options.available!r}.",
        ),
        "nothing offered": (options.available, "no available alternative", "Remove those rows."),
        "partly blank": (options.chosen, "blanks beside numbers", "Write 0 for what was not chosen."),
        "no choice": (
            options.chosen,
            "no choice",
            "Add the row that was chosen or, to predict it, leave every row blank.",
        ),
    }
    if not survey.has_counts:
        refusals["several"] = options.chosen, "two choices or more", f"Keep one. {apart}."
    for name, (column, what, remedy) in refusals.items():
        if (name, "") in survey.counts:
            findings.refuse(f"{found((name, ''), column, what)} {remedy}")
    of_choosers = {name: column for column, name in columns.features.items()}
    for name, column in (of_choosers | {WEIGHT: options.sample_weight, CLUSTER: options.cluster}).items():
        if ("varies", name) in survey.counts:
            remedy = f"If it describes the alternatives, list it in {option('attributes')}."
            findings.refuse(
                f"{found(('varies', name), column, 'values that differ between alternatives')} {remedy}"
            )
    usable = [name for name in attributes if scoring or options.utility or ("varies", name) in survey.counts]
    for name in (name for name in usable if ("blank", name) in survey.counts):
        remedy = f"Fill it in, use {option('available')}, or leave it out of {option('attributes')}."
        findings.refuse(f"{found(('blank', name), name, 'a blank for an available alternative')} {remedy}")
    if fixed := [name for name in attributes if name not in usable]:
        report = findings.notice if options.attributes is None else findings.refuse
        report(
            f"{title} has {listed(fixed, 10)}, which never varies within a situation, and so is no attribute. If "
            f"it describes the chooser, put it in the node table or, without one, in {option('features')}."
        )
    if ("repeat", "") in survey.counts and options.period:
        findings.notice(f"{found(('repeat', ''), None, 'a repeated row')} Each counts once.")
    if ("one offered", "") in survey.counts and not scoring:
        findings.notice(
            f"{found(('one offered', ''), None, 'only one alternative')} Those say nothing about the choice."
        )
    return usable
