"""Check the choices together with the node and edge tables, and move their rows to their choosers' blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files import in_memory
from sdcm_dask.files.column_names import CLUSTER, GROUPINGS, ID, WEIGHT
from sdcm_dask.files.parse import cells
from sdcm_dask.files.sources import open_source
from sdcm_dask.findings import Findings
from sdcm_dask.graph.check import check_tables
from sdcm_dask.graph.partition.placement import Placement
from sdcm_dask.graph.store import BlockInfo, column, part_path, write_part
from sdcm_dask.kernels.partition.groups import stable_order
from sdcm_dask.kernels.threads import each_in_threads
from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.choice.coding import (
    ALTERNATIVE,
    COUNT,
    FIRST,
    NODE,
    SITUATION,
    ChoiceCoding,
    coding_of,
)
from sdcm_dask.outcomes.choice.columns import SavedChoices, choice_shape
from sdcm_dask.outcomes.choice.reading import CheckedChoices, check_choices
from sdcm_dask.outcomes.choice.utility import with_traits
from sdcm_dask.outcomes.choice.wide import as_long_table, wide_notice
from sdcm_dask.outcomes.outcome import Observed, Reading
from sdcm_dask.runtime.formats.parquet import narrowed_as, read_parquet
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.infer.baseline import Baseline, Trained
from sdcm_dask.tables.node_index import NodeIndex
from sdcm_dask.tables.time.period_order import period_ranks
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import counted, listed, option


def read_choices(
    tasks: Tasks, reading: Reading, findings: Findings, make: Callable[..., ChoiceCoding]
) -> Observed:
    """`make` builds the outcome from the fields of its coding."""
    nodes, edges, long, options, layout, recipe, folder = reading
    shape = coding_of(recipe).shape if recipe else choice_shape(options, long is not None)
    own = coding_of(recipe).own_features if recipe else shape == "period" or nodes is None
    if own and (layout.neighbor_hops or layout.splines):
        raise InputError(
            f"{option('neighbor_hops')} and {option('splines')} need a node table with one row for each node. For a "
            f"spline, write bs(age, df=5) in {option('formula')}."
        )
    if in_memory.is_graph(nodes) and edges is None:
        nodes, edges, options = in_memory.graph_tables(nodes, options, findings)
    elif (frame := in_memory.as_frame(nodes)) is not None:  # An Arrow stream can be read only once.
        nodes = frame
    nothing = Trained(Encoding(), Baseline())
    saved = None
    like = None
    if recipe:
        saved = SavedChoices(coding_of(recipe), recipe.trained if own else nothing)
        like = (
            nothing._replace(baseline=Baseline({}, recipe.baseline.weight_decimal)) if own else recipe.trained
        )
    rows = long if shape == "table" else nodes
    if shape == "table" and (options.wide or (options.utility and not own)):
        rows = open_source(
            rows, "choice table", tasks, expected=[one for one in (options.id, options.chosen) if one]
        )
        if options.wide:
            rows, options = as_long_table(tasks, rows, options, bool(recipe), f"{folder}/wide", findings)
        if options.utility and not own:
            rows = with_traits(tasks, rows, nodes, options, f"{folder}/traits", findings)
    if options.utility and options.features is None and options.formula is None:
        options = replace(options, features=())
    choices = check_choices(rows, shape, own, options, saved, f"{folder}/choices", tasks, findings, make)
    nodes = choices.ids if shape == "period" or nodes is None else nodes
    node_options = choices.node_options(options)
    tables = check_tables(nodes, edges, node_options, f"{folder}/tables", tasks, like=like, find_rule=None)
    found = replace(reading.recipe_of(tables, choices.coding), outcome=choices.coding)
    if not recipe:
        found = replace(found, options=choices.all_options(found.options))
    if own and not recipe:
        given, baseline, formula = choices.features
        encoding = Encoding(formula=formula) if formula else given
        found = replace(found, given=given, encoding=encoding, baseline=found.baseline + baseline)
    looks_wide = wide_notice(choices.title, found.given.columns, choices.coding.names, choices.coding.name)
    if looks_wide and shape != "table" and not recipe:
        findings.notice(looks_wide)
    return ObservedChoices(tables, found, choices, number_choosers(tasks, choices, tables.index))


def number_choosers(tasks: Tasks, choices: CheckedChoices, index: NodeIndex) -> list[Handle]:
    """The node number of each row of each part. Raises `InputError` if a chooser is no node."""
    paths = [part.path for part in choices.parts]
    numbers = tasks.map("number-choosers", _numbers, paths, index=index)
    unknown = tasks.run("unknown-choosers", _unknown, paths, numbers)
    if count := sum(count for count, _ in unknown):
        raise InputError(
            f"{choices.title}, column {choices.options.id!r}, has {counted(count, 'chooser')} that the node table "
            f"lacks, such as {listed([id for _, ids in unknown for id in ids], 3)}. Add them, or remove their rows."
        )
    return numbers


@dataclass(frozen=True)
class ObservedChoices(Observed):
    """`numbers` has the node of each row of each part of the `choices`."""

    choices: CheckedChoices
    numbers: list[Handle]

    def write(
        self, tasks: Tasks, placement: Placement, blocks: list[BlockInfo], folder: str, findings: Findings
    ) -> tuple[list[BlockInfo], list[str]]:
        choices, coding = self.choices, self.choices.coding
        options = choices.all_options(self.tables.options)
        given = [part.path for part in choices.parts], self.numbers
        routed = shuffle_by(
            tasks, "route-choices", _route, len(blocks), f"{folder}/scratch", *given, placement=placement
        )
        needed = [GROUPINGS[name] for name in options.groupings]
        if options.missing == "drop":
            needed += (choices.features.encoding if coding.own_features else self.tables.encoding).columns
        written = tasks.run(
            "write-choices",
            _write_block,
            routed.buckets,
            blocks,
            coding=coding,
            needed=needed,
            folder=folder,
            options=options,
            threads=tasks.threads_each(len(blocks)),
        )
        labeled, incomplete, digests = zip(*written, strict=True)
        _report_incomplete(incomplete, choices.title, options, findings)
        blocks = [replace(info, labeled=count) for info, count in zip(blocks, labeled, strict=True)]
        return blocks, [*digests, repr(coding)]


def _report_incomplete(
    incomplete: Sequence[tuple[int, list]], title: str, options: TableOptions, findings: Findings
) -> None:
    if ids := [id for found in incomplete for id in found[1]]:
        count = sum(found[0] for found in incomplete)
        blank = (
            f"{title} has {counted(count, 'situation')}, such as that of {options.id} {ids[0]!r}, in which"
        )
        if options.missing != "drop":
            columns = " or ".join(dict.fromkeys(map(repr, options.groupings.values())))
            raise InputError(f"{blank} {columns} is blank. Fill it in, or pass {option('missing')} drop.")
        findings.count("incomplete_labels", count)
        findings.notice(f"{blank} a feature or the cluster is blank. Those are scored, and not fitted.")


def _numbers(path: str, index: NodeIndex) -> np.ndarray:
    ids = pc.dictionary_encode(cells.flat(read_parquet(path, [ID])[ID]))
    return index.lookup(ids.dictionary)[ids.indices.to_numpy()]


def _unknown(path: str, numbers: np.ndarray) -> tuple[int, list]:
    ids = pc.unique(read_parquet(path, [ID])[ID].filter(numbers < 0)) if (numbers < 0).any() else pa.nulls(0)
    return len(ids), ids[:3].to_pylist()


def _route(out: Buckets, source: str, numbers: np.ndarray, placement: Placement) -> None:
    position = placement.position.at(numbers)
    table = read_parquet(source, as_stored=True).drop_columns([ID]).append_column(NODE, [position])
    out.write(table, placement.block_of(position))


def _write_block(
    routed: Bucket,
    info: BlockInfo,
    coding: ChoiceCoding,
    needed: list[str],
    folder: str,
    options: TableOptions,
    threads: int,
) -> tuple[int, tuple[int, list], str]:
    """Situations that lack a `needed` value lose their choice. Returns the choosers, those situations, the digest."""
    block, rows = routed.number, routed.read()
    nodes = read_parquet(part_path(folder, "nodes", block), ["id", "weight"])
    node = column(rows, NODE, np.int64) - info.start
    if coding.shape == "label":  # A node that only the edges name has a choice to make too.
        alternative = np.full(info.nodes, -1, np.int8)
        alternative[node], node = column(rows, ALTERNATIVE, np.int8), np.arange(info.nodes)
        counts = np.where(alternative < 0, np.nan, 1)
        columns = {
            SITUATION: nodes["id"],
            ALTERNATIVE: alternative,
            COUNT: counts,
            FIRST: np.ones(len(node), bool),
        }
    else:
        order = pa.array(stable_order(node.astype(np.int32)))
        ordered = each_in_threads(lambda values: cells.flat(values).take(order), rows.columns, threads)
        columns = dict(zip(rows.column_names, ordered, strict=True))
        node = columns[NODE].to_numpy() - info.start
    of_nodes = {}
    if not coding.own_features:
        stored = read_parquet(part_path(folder, "features", block), needed)
        of_nodes = {name: stored[name].take(node) for name in needed}
        columns |= {WEIGHT: nodes["weight"].take(node)} | (
            {CLUSTER: of_nodes[CLUSTER]} if CLUSTER in needed else {}
        )
    counts = np.array(columns[COUNT], np.float32)
    blank = np.any(
        [np.zeros(len(node), bool), *(np.array((columns | of_nodes)[name].is_null()) for name in needed)], 0
    )
    lost = node[blank & ~np.isnan(counts) & np.array(columns[FIRST], bool)]
    counts[blank] = np.nan
    if options.adoption:
        said_yes = np.array(columns[ALTERNATIVE]) == 1
        counts[_after_first(said_yes, node, period_ranks(columns[SITUATION], str(options.period)))] = np.nan
    table = pa.table(columns | {NODE: node.astype(np.uint32), COUNT: counts})
    digest = write_part(narrowed_as(table, rows.schema), folder, "choices", block)
    return (
        int(np.count_nonzero(np.bincount(node[~np.isnan(counts)]))),
        (len(lost), nodes["id"].take(lost[:1]).to_pylist()),
        digest,
    )


def _after_first(said_yes: np.ndarray, node: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Which rows come after their node's first yes."""
    first = np.full(node.max(initial=0) + 1, np.inf)
    np.minimum.at(first, node[said_yes], period[said_yes])
    return period > first[node]
