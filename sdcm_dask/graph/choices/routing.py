"""Move the rows of choices to their choosers' blocks."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.graph.partition.placement import Placement
from sdcm_dask.graph.store import BlockInfo, column, part_path, write_part
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.shuffle import read_bucket, write_buckets
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.audit import Findings
from sdcm_dask.tables.check import CheckedTables
from sdcm_dask.tables.choices.coding import ALTERNATIVE, COUNT, FIRST, NODE, SITUATION, ChoiceCoding
from sdcm_dask.tables.choices.reading import CheckedChoices
from sdcm_dask.tables.columns import CLUSTER, ID, WEIGHT
from sdcm_dask.tables.node_index import KeyTable, NodeIndex
from sdcm_dask.tables.options import option
from sdcm_dask.tables.parse import cells
from sdcm_dask.wording import counted, listed


def number_choosers(tasks: Tasks, choices: CheckedChoices, index: NodeIndex) -> list[Handle]:
    """The node number of each row of each part. Raises `InputError` if a chooser is no node."""
    paths = [part.path for part in choices.parts]
    numbers = tasks.map("number-choosers", _numbers, paths, index=index.shared(tasks))
    unknown = tasks.run("unknown-choosers", _unknown, paths, numbers)
    if count := sum(count for count, _ in unknown):
        raise InputError(
            f"{choices.title}, column {choices.options.id!r}, has {counted(count, 'chooser')} that the node table "
            f"lacks, such as {listed([id for _, ids in unknown for id in ids], 3)}. Add them, or remove their rows."
        )
    return numbers


def write_choices(
    tasks: Tasks,
    choices: CheckedChoices,
    checked: CheckedTables,
    numbers: list[Handle],
    placement: Handle,
    infos: list[BlockInfo],
    folder: str,
    findings: Findings,
) -> tuple[list[BlockInfo], list[str]]:
    """Write each block's choices, and mark the nodes with one as labelled. Returns the blocks and the digests."""
    coding, options = choices.coding, choices.all_options(checked.options)
    routed = [f"{folder}/scratch/choices-by-block/{k}" for k in range(len(numbers))]
    tasks.run(
        "route-choices", _route, [part.path for part in choices.parts], numbers, routed, placement=placement
    )
    features = (choices.features.encoding if coding.own_features else checked.encoding).columns
    dropping = options.missing == "drop"
    needed = features * dropping + [CLUSTER] * bool(options.cluster)
    shared = {"routed": routed, "coding": coding, "needed": needed, "folder": folder}
    labeled, incomplete, digests = zip(
        *tasks.run("write-choices", _write_block, range(len(infos)), infos, **shared), strict=True
    )
    if ids := [id for found in incomplete for id in found[1]]:
        count = sum(found[0] for found in incomplete)
        blank = f"{choices.title} has {counted(count, 'situation')}, such as that of {options.id} {ids[0]!r}, in which"
        if not dropping:
            raise InputError(
                f"{blank} {options.cluster!r} is blank. Fill it in, or pass {option('missing')} drop."
            )
        findings.count("incomplete_labels", count)
        findings.notice(f"{blank} a feature or the cluster is blank. Those are scored, and not fitted.")
    return [replace(info, labeled=count) for info, count in zip(infos, labeled, strict=True)], list(digests)


def _numbers(path: str, index: KeyTable) -> np.ndarray:
    ids = pc.dictionary_encode(cells.flat(read_parquet(path, [ID])[ID]))
    return index.lookup(ids.dictionary)[ids.indices.to_numpy()]


def _unknown(path: str, numbers: np.ndarray) -> tuple[int, list]:
    ids = pc.unique(read_parquet(path, [ID])[ID].filter(numbers < 0)) if (numbers < 0).any() else pa.nulls(0)
    return len(ids), ids[:3].to_pylist()


def _route(source: str, numbers: np.ndarray, path: str, placement: Placement) -> None:
    position = placement.position[numbers]
    table = read_parquet(source).drop_columns([ID]).append_column(NODE, [position])
    write_buckets(table, placement.block_of(position), len(placement.starts) - 1, path)


def _write_block(
    block: int, info: BlockInfo, routed: list[str], coding: ChoiceCoding, needed: list[str], folder: str
) -> tuple[int, tuple[int, list], str]:
    """Situations that lack a `needed` value lose their choice. Returns the choosers, those situations, the digest."""
    rows, nodes = read_bucket(routed, block), read_parquet(part_path(folder, "nodes", block))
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
        order = np.argsort(node, kind="stable")
        node, columns = node[order], dict(zip(rows.column_names, rows.take(order).columns, strict=True))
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
    label = np.zeros(info.nodes, np.int8)
    label[node[~np.isnan(counts)]] = 1
    write_part(nodes.set_column(nodes.column_names.index("label"), "label", [label]), folder, "nodes", block)
    digest = write_part(
        pa.table(columns | {NODE: node.astype(np.uint32), COUNT: counts}), folder, "choices", block
    )
    return int(label.sum()), (len(lost), nodes["id"].take(lost[:1]).to_pylist()), digest
