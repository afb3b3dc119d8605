"""Decide how to read the node table: its columns, the type of its ids, its labels and features."""

from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables import columns
from sdcm_dask.tables.audit import Findings
from sdcm_dask.tables.columns import CLUSTER, ID, LABEL, MAX_TERMS, WEIGHT, YOUNG
from sdcm_dask.tables.infer.baseline import Spelling, Trained
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.feature_types import FeatureRule, feature_rule
from sdcm_dask.tables.infer.labels import label_rule
from sdcm_dask.tables.infer.profiles import Profile, profile_columns
from sdcm_dask.tables.infer.saved_types import saved_feature_rule
from sdcm_dask.tables.node_numbering import NodeRules, Numbering
from sdcm_dask.tables.options import TableOptions, option
from sdcm_dask.tables.read.partitions import Partition
from sdcm_dask.tables.read.sources import Source
from sdcm_dask.tables.terms.encoding import Encoding
from sdcm_dask.tables.terms.formula_text import WrittenFormula, read_formula
from sdcm_dask.wording import counted, listed


def find_column(source: Source, name: str | None, purpose: str, findings: Findings) -> str | None:
    """Return the header that matches `name`. If there is none, record an error and return None."""
    if name is None:
        return None
    found = source.find(name)
    if found is None:
        findings.refuse(columns.no_such_column(name, source.visible_columns, source.title, purpose))
    return found


def node_formula(
    source: Source, options: TableOptions, among: Sequence[str] | None = None
) -> WrittenFormula | None:
    """The user's formula, with the table's own headers for its columns. A dot stands for those `among` them."""
    if options.formula is None or not source.columns:
        return None
    if options.features is not None:
        raise InputError(f"{option('formula')} names the features itself, so leave out {option('features')}.")

    def header(name: str) -> str:
        if (found := source.find(name)) is None:
            raise InputError(
                columns.no_such_column(name, source.visible_columns, source.title, option("formula"))
            )
        return found

    roles = [
        source.find(name)
        for name in (options.id, options.label, options.sample_weight, options.cluster)
        if name
    ]
    outcomes = [name for name in (options.label, options.chosen, options.alternative) if name]
    others = [
        name for name in among or source.visible_columns if name not in roles and not columns.is_unnamed(name)
    ]
    return read_formula(options.formula, outcomes, others, header)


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

    def find_all(names: Sequence[str], purpose: str) -> dict[str, str]:
        return {found: name for name in names if (found := find_column(source, name, purpose, findings))}

    id, label, weight, cluster = (
        find_column(source, getattr(options, name), option(name), findings)
        for name in ("id", "label", "sample_weight", "cluster")
    )
    roles = [name for name in (id, label, weight) if name]
    categorical = [] if saved else list(find_all(options.categorical, option("categorical")))
    if saved:
        features = find_all(saved.columns, "the saved model")
    elif formula:
        features, categorical = {name: name for name in formula.columns}, [*categorical, *formula.categories]
    elif options.features is None:
        features = {name: name for name in source.visible_columns if name not in (*roles, cluster)}
    else:
        features = {name: name for name in find_all(options.features, option("features"))}
    resolved = replace(
        options,
        id=id,
        label=label,
        sample_weight=weight,
        cluster=cluster,
        categorical=categorical,
        features=None if options.features is None and not saved and not formula else list(features),
    )

    if id and columns.is_output_name(id):
        findings.refuse(
            f"{source.title} has the id column {id!r}, but the scores have a column of that name. Rename it."
        )
    if twice := [name for name in roles if roles.count(name) > 1 or (name in features and name != weight)]:
        raise InputError(
            f"The column {twice[0]!r} is named for two purposes. The id, the label, the sample weight and "
            "the features must be different columns."
        )
    if unused := [name for name in categorical if name not in features]:
        findings.refuse(f"{option('categorical')} lists {listed(unused)}, which is not among the features.")
    if reserved := [name for name in features if name in (ID, LABEL, WEIGHT, CLUSTER)]:
        raise InputError(
            f"{source.title} has the column {reserved[0]!r}, a name that is reserved. Rename it."
        )
    if len(features) > MAX_TERMS:
        raise InputError(
            f"{source.title} has {len(features):,} feature columns, and the limit is {MAX_TERMS:,}. List "
            f"those to use in {option('features')}."
        )
    return resolved, features


def node_rules(
    source: Source,
    partitions: Sequence[Partition],
    options: TableOptions,
    features: dict[str, str],
    formula: WrittenFormula | None,
    like: Trained | None,
    tasks: Tasks,
    findings: Findings,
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
    if options.label and not options.alternatives:
        with findings.collecting():
            where = table.where(options.label)
            label = label_rule(
                profiles[options.label], options, where, untyped=source.is_untyped(options.label)
            )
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
    cluster = FeatureRule(options.cluster, CLUSTER, Spelling("category")) if options.cluster else None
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
        cluster,
        single,
        YOUNG in source.columns,
    )


def check_node_limit(nodes: int, source: Source) -> None:
    if nodes > columns.MAX_NODES:
        raise InputError(
            f"{source.title} gives {nodes:,} nodes, and the limit is {columns.MAX_NODES:,}. Split the graph."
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
        name = {LABEL: options.label, WEIGHT: options.sample_weight, CLUSTER: options.cluster}.get(
            column, column
        )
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
