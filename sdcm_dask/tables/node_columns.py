"""Decide how to read the node table: its columns, the type of its ids, its labels and features."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files import column_names
from sdcm_dask.files.column_names import EXPOSURE, GROUPINGS, ID, LABEL, MAX_TERMS, TIME, WEIGHT, value_column
from sdcm_dask.files.partitions import Partition
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.amounts import exposure_rule
from sdcm_dask.tables.infer.baseline import Spelling, Trained
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.feature_types import FeatureRule, feature_rule
from sdcm_dask.tables.infer.labels import FindRule
from sdcm_dask.tables.infer.profiles import Profile, profile_columns
from sdcm_dask.tables.infer.saved_types import saved_feature_rule
from sdcm_dask.tables.node_numbering import NodeRules, Numbering
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.terms.formula_text import WrittenFormula, read_formula
from sdcm_dask.wording import counted, listed, option


def node_formula(
    source: Source, options: TableOptions, among: Sequence[str] | None = None
) -> WrittenFormula | None:
    """The user's formula, with the table's own headers for its columns. A dot stands for those `among` them."""
    if options.formula is None or not source.columns:
        return None
    if options.features is not None:
        raise InputError(f"{option('formula')} names the features itself, so leave out {option('features')}.")

    roles = [
        source.find(name)
        for name in (
            options.id,
            options.label,
            options.sample_weight,
            options.exposure,
            *options.groupings.values(),
        )
        if name
    ]
    outcomes = [name for name in (options.label, options.chosen, options.alternative) if name]
    others = [
        name
        for name in among or source.visible_columns
        if name not in roles and not column_names.is_unnamed(name)
    ]
    return read_formula(options.formula, outcomes, others, partial(source.require, purpose=option("formula")))


def resolve_node_columns(
    source: Source,
    options: TableOptions,
    saved: Encoding | None,
    formula: WrittenFormula | None,
    findings: Findings,
) -> tuple[TableOptions, dict[str, str]]:
    """Match the user's column names to the node table's headers.

    Returns the options with the real headers, and a map from each feature's header to its name in the
    checked tables. With a `saved` encoding, the features are that encoding's columns.
    """
    if not source.columns:
        raise InputError(f"{source.title} is empty. It needs a header and a row for each node.")
    if options.id is None:
        findings.refuse(
            f"Name the id column with {option('id')}, out of {listed(source.visible_columns, 20)}."
        )

    found = source.roles(options, ("id", "label", "sample_weight", "exposure", *GROUPINGS), findings)
    categorical = (
        [] if saved else list(source.all_named(options.categorical, option("categorical"), findings))
    )
    rest = [name for name in source.visible_columns if name not in found.values()]
    features = feature_columns(source, options.features, rest, saved, formula, option("features"), findings)
    if formula:
        categorical += formula.categories
    chosen = options.features is not None or saved or formula
    resolved = replace(options, **found, categorical=categorical, features=list(features) if chosen else None)
    used = [name for name in features if name != found["sample_weight"]]
    check_roles(source, [found["id"], found["label"], found["sample_weight"], *used], [found["id"]], findings)
    if unused := [name for name in categorical if name not in features]:
        findings.refuse(f"{option('categorical')} lists {listed(unused)}, which is not among the features.")
    if reserved := [name for name in features if name in (ID, LABEL, WEIGHT, EXPOSURE, *GROUPINGS.values())]:
        raise InputError(
            f"{source.title} has the column {reserved[0]!r}, a name that is reserved. Rename it."
        )
    if len(features) > MAX_TERMS:
        raise InputError(
            f"{source.title} has {len(features):,} feature columns, and the limit is {MAX_TERMS:,}. List "
            f"those to use in {option('features')}."
        )
    return resolved, features


def feature_columns(
    source: Source,
    listed_names: Sequence[str] | None,
    default: Sequence[str],
    saved: Encoding | None,
    formula: WrittenFormula | None,
    purpose: str,
    findings: Findings,
) -> dict[str, str]:
    """From headers to the model's names: of a `saved` encoding, a `formula`, the user's list or the `default`."""
    if saved:
        return source.all_named(saved.columns, "the saved model", findings)
    names = formula.columns if formula else default if listed_names is None else listed_names
    return {header: header for header in source.all_named(names, purpose, findings)}


def check_roles(
    source: Source, used: Sequence[str | None], keys: Sequence[str | None], findings: Findings
) -> None:
    """No column may be `used` twice, and none of the `keys` of the scores may be named as their other columns are."""
    if taken := [name for name in keys if name and column_names.is_output_name(name)]:
        findings.refuse(
            f"{source.title} has the column {taken[0]!r}, but the scores have a column of that name. Rename it."
        )
    if twice := [name for name, times in Counter(filter(None, used)).items() if times > 1]:
        raise InputError(
            f"{source.title} has the column {twice[0]!r} named for two purposes. Name different columns for the id, "
            "the label, the weight and each feature."
        )


def node_rules(
    source: Source,
    partitions: Sequence[Partition],
    options: TableOptions,
    features: dict[str, str],
    formula: WrittenFormula | None,
    like: Trained | None,
    tasks: Tasks,
    findings: Findings,
    find_rule: FindRule | None = None,
) -> NodeRules:
    """Profile every row, and return the rules for reading the id, label, weight and features.

    A column with an error is recorded in `findings` and left out, so that the other checks can go on.
    """
    assert options.id is not None
    rows = sum(partition.rows for partition in partitions)
    if not rows:
        raise InputError(f"{source.title} is empty: it has no rows. It needs a row for each node.")
    check_node_limit(rows, source)
    measured = [*features, *filter(None, [options.sample_weight])]
    profiles = profile_columns(
        tasks, partitions, measured, options.missing_words, id=options.id, label=options.label
    )
    before = like.baseline.columns if like else {}
    known = {column: before[name] for column, name in features.items() if name in before}
    for column, then in known.items():
        if any(then.own_words):
            profiles |= profile_columns(
                tasks, partitions, [column], options.missing_words.with_those_of(then.own_words)
            )
    other_mark = {".": ",", ",": "."}
    respelled = any(
        profiles[column].counts[other_mark[mark]]
        for column, then in known.items()
        if (mark := then.spelling.decimal)
    )
    computed = formula.computed if formula else frozenset()
    table = ProfiledTable(
        source, partitions, profiles, [options.id], options, tasks, findings, respelled, computed
    )

    ids = profiles[options.id]
    if ids.counts["missing"]:
        findings.refuse(
            f"{table.where(options.id)} has a missing id in {counted(ids.counts['missing'], 'row')} (the "
            f"first is row {ids.examples['missing'][0]:,} below the header). Fill in the ids or remove those "
            "rows."
        )
    if ids.counts["inexact"]:
        raise InputError(
            inexact_ids_message(table.where(options.id), ids.counts["inexact"], ids.examples["inexact"])
        )
    label = weight = None
    if find_rule and options.label:
        with findings.collecting():
            label = find_rule(table)
    exposure = None
    if options.exposure:
        with findings.collecting():
            exposure = exposure_rule(table, label)
    if options.sample_weight:
        with findings.collecting():
            decimal = table.weight_decimal(options.sample_weight, rows)
            if profiles[options.sample_weight].most == 0:
                raise InputError(
                    f"{table.where(options.sample_weight)} is 0 in every row, so no label would count."
                )
            weight = FeatureRule(options.sample_weight, WEIGHT, Spelling("number", decimal))
    codings = {coding.column: coding for coding in like.encoding.codings} if like else {}
    rules = []
    for column, name in features.items():
        with findings.collecting():
            rules.append(
                saved_feature_rule(column, codings[name], like.baseline, table)
                if like
                else feature_rule(column, table)
            )
    kept = tuple(filter(None, rules))

    type = id_type(ids, source.is_untyped(options.id))
    text = [options.id, *(rule.column for rule in kept if rule.spelling.kind == "category")]
    row_bytes = 17 + 8 * len(kept) + sum(profiles[name].counts["bytes"] for name in text) / rows
    integer_ids = pa.types.is_signed_integer(type)
    groups = tuple(
        FeatureRule(column, GROUPINGS[name], Spelling("category"))
        for name, column in options.groupings.items()
    )
    groups += (exposure,) if exposure else ()
    numbers = (rule for rule in kept if rule.spelling.kind == "number" and not rule.no_yes)
    single = frozenset(rule.name for rule in numbers if profiles[rule.column].types == {pa.float32()})
    return NodeRules(
        options.id,
        type,
        integer_ids,
        label,
        weight,
        kept,
        options.missing_words,
        row_bytes,
        groups,
        single,
        tuple(filter(column_names.is_carried, source.columns)),
    )


def check_node_limit(nodes: int, source: Source) -> None:
    if nodes > column_names.MAX_NODES:
        raise InputError(
            f"{source.title} gives {nodes:,} nodes, and the limit is {column_names.MAX_NODES:,}. Split the graph."
        )


def inexact_ids_message(where: str, count: int, examples: Sequence[object]) -> str:
    return (
        f"{where} has {counted(count, 'float id')} too large to be exact, or not whole "
        f"({listed(examples, 3)}). Digits may have been lost already: export the ids again as integers or "
        "text."
    )


def report_conflicts(numbering: Numbering, source: Source, options: TableOptions, findings: Findings) -> None:
    """Record an error if an id occurs in several rows that differ."""
    if numbering.conflicts:
        id, column = numbering.examples[0]
        roles = {
            LABEL: options.label,
            WEIGHT: options.sample_weight,
            EXPOSURE: options.exposure,
        }
        roles |= {GROUPINGS[name]: column for name, column in options.groupings.items()}
        roles |= {value_column(role): name for role, name in enumerate(options.link_columns)}
        name = (roles | {TIME: options.time}).get(column, column)
        findings.refuse(
            f"{source.title}, column {options.id!r}, has {counted(numbering.conflicts, 'duplicate id')} on "
            f"rows that differ: the rows of {id!r} differ in {name!r}. Keep one row for each node, or check "
            f"{option('id')}."
        )


def id_type(profile: Profile, untyped: bool) -> pa.DataType:
    """Choose the Arrow type that holds all the ids. `untyped` means that they come from a text file."""
    types, counts = profile.types, profile.counts
    if len(types) == 1 and all(map(pa.types.is_integer, types)):
        return next(iter(types))
    if counts["integer"] < counts["present"]:
        return pa.uint64() if all(map(pa.types.is_integer, types)) and not counts["negative"] else pa.string()
    return (
        pa.string() if types == {pa.string()} and not untyped and not counts["printed_float"] else pa.int64()
    )
