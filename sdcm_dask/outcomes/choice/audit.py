"""Say what is wrong with the situations of a table of choices, each with an example and a remedy."""

from sdcm_dask.files.column_names import CLUSTER, WEIGHT
from sdcm_dask.findings import Findings
from sdcm_dask.outcomes.choice.columns import ChoiceColumns
from sdcm_dask.outcomes.choice.situations import Fault, Survey
from sdcm_dask.wording import counted, listed, option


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
    usable = [name for name in attributes if scoring or ("varies", name) in survey.counts]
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
