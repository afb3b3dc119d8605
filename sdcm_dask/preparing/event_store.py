"""From a table of events to a store whose blocks are stretches of time, with each event's columns."""

import math
import time
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import ARRIVED, ID, LABEL, TIME, WEIGHT, is_carried, value_column
from sdcm_dask.findings import Audit, Findings
from sdcm_dask.graph.limits import MAX_BLOCKS
from sdcm_dask.graph.links.event_values import NO_KEY, keys_of
from sdcm_dask.graph.store import STATE, BlockInfo, Recipe, Store, fingerprint, write_part
from sdcm_dask.history.blocks import key_column, text_column
from sdcm_dask.history.layout import MOST_PAIRED, HistoryLayout
from sdcm_dask.history.planning import plan_history
from sdcm_dask.history.saved_state import write_state
from sdcm_dask.history.scan import Stretch, write_history
from sdcm_dask.outcomes.outcome import Reading
from sdcm_dask.outcomes.yes_no import YesNo
from sdcm_dask.preparing.event_table import EventTable, arrival_times, read_event_table
from sdcm_dask.preparing.leaks import report_leaks, sample_features, telling_numbers
from sdcm_dask.preparing.plan import Plan, readings_of, with_all_terms
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.memory import Demand, block_budget, require_memory
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.time.records import Timing
from sdcm_dask.wording import counted, flag, option

_MOST_ROWS = 250_000  # In a block.
_TIMES_SAMPLED = 200_000
_SAMPLED_KEYS = 256  # One value in so many is counted.
_NO_EDGES = pa.schema({"neighbor": pa.int32(), "neighbors": pa.int32()}).empty_table()


class _WrittenBlock(NamedTuple):
    info: BlockInfo
    counts: Counter[str]
    digests: list[str]
    sampled_keys: np.ndarray


def write_event_store(tasks: Tasks, table: Any, plan: Plan, folder: str) -> Store:
    began, scratch, findings = time.perf_counter(), f"{folder}/scratch", Findings()
    with Progress("Preparing", total=3, every_step=True) as progress:
        progress.step("checking the table")
        events = read_event_table(tasks, table, plan, f"{scratch}/table", findings)
        checked, timing = events.checked, events.timing

        progress.step("sorting the events by time")
        starts = _block_starts(tasks, events, plan.store.blocks)
        paths = [part.path for part in checked.node_parts]
        routed = shuffle_by(
            tasks, "route-events", _route, len(starts), f"{scratch}/routed", paths, starts=starts
        )
        files.remove(f"{scratch}/table")
        shared = {"timing": timing, "roles": len(events.roles), "folder": folder}
        written = tasks.run("write-block", _write_block, routed.buckets, **shared)
        files.remove(f"{scratch}/routed")
        counts = sum((block.counts for block in written), Counter[str]())
        _report(counts, events, findings)
        store = _as_store(events, written, counts, plan, folder)
        if plan.recipe is None:
            store = _with_history_plan(tasks, store, events, findings)
        else:
            _check_history(events, plan.recipe, plan.earlier_events, findings)
        findings.warn()

        progress.step("scanning each value's history")
        stretches = [Stretch(store, block, start) for block, start in enumerate(starts.tolist())]
        values = _SAMPLED_KEYS * len(np.unique(np.concatenate([block.sampled_keys for block in written])))
        if plan.earlier_events:
            stretches = [*_history_before(tasks, plan.earlier_events, events.span[0]), *stretches]
            values += plan.earlier_events.method["values"]
        shards = write_history(
            tasks, stretches, values, scratch, None if plan.recipe else f"{folder}/{STATE}"
        )
        if plan.recipe is None:
            write_state(tasks, store, shards, scratch)
    return replace(
        store,
        fingerprint=fingerprint(store.fingerprint, repr(store.recipe.history)),
        audit=findings.audit + checked.audit,
        method={"values": values, "last_event": events.span[1]},
        seconds=time.perf_counter() - began,
    )


def _block_starts(tasks: Tasks, events: EventTable, blocks: int | None) -> np.ndarray:
    """The time at which each block begins. The events of one instant stay together."""
    checked, roles = events.checked, len(events.roles)
    paired = min(roles, MOST_PAIRED)
    row_bytes = 300 + 24 * len(checked.encoding.terms) + 700 * roles + 350 * paired * (paired - 1)
    rows = int(np.clip(block_budget(tasks) / row_bytes, 1000, _MOST_ROWS))
    count = blocks or min(math.ceil(checked.n_nodes / rows), MAX_BLOCKS)
    times = tasks.run_one("sample-times", _sample_times, checked.node_parts[0].path)
    starts = np.unique(times[np.arange(count) * len(times) // count])
    largest = np.diff(np.append(np.searchsorted(times, starts), len(times))).max() / len(times)
    remedy = f"The events of one instant stay in one block, so finer times or more {flag('blocks')} would need less."
    require_memory(tasks, Demand(largest * checked.n_nodes * row_bytes, len(starts), remedy))
    return np.append(events.span[0], starts[1:])


def _sample_times(path: str) -> np.ndarray:
    return np.sort(read_parquet(path, [TIME])[0].to_numpy()[:_TIMES_SAMPLED])


def _route(out: Buckets, path: str, starts: np.ndarray) -> None:
    table = read_parquet(path, as_stored=True)
    out.write(table, np.searchsorted(starts, table[TIME].to_numpy(), "right") - 1)


def _write_block(bucket: Bucket, timing: Timing, roles: int, folder: str) -> _WrittenBlock:
    table = bucket.read()
    ids = keys_of(table[ID])
    order = np.lexsort((ids, table[TIME].to_numpy()))
    table, ids = table.take(order).combine_chunks(), ids[order]
    times, given = table[TIME].to_numpy(), table[LABEL].to_numpy()
    arrived = arrival_times(table, timing, timing.wait)
    outcomes = timing.outcomes_at(timing.as_of, times, arrived, given)
    is_known, labeled = arrived <= timing.as_of, ~np.isnan(outcomes)
    young = labeled & ~timing.is_mature(times, timing.as_of)
    nodes = {"id": table[ID], "outcome": outcomes, "weight": table[WEIGHT], "young": young.astype(np.int8)}
    nodes |= {"time": times, "arrived": np.where(is_known, arrived, np.nan)}
    nodes |= dict.fromkeys(("community", "inner_ends", "cut_ends"), np.zeros(len(table), np.int8))
    values = [table[value_column(role)] for role in range(roles)]
    keys = list(map(keys_of, values))
    links = {"id": ids} | {key_column(k): keys[k] for k in range(roles)}
    links |= {text_column(k): values[k] for k in range(roles)}
    features = table.drop_columns([LABEL, WEIGHT, *filter(is_carried, table.column_names)])
    parts = {"nodes": pa.table(nodes), "features": features, "events": pa.table(links)}
    parts |= {"inner": _NO_EDGES, "cut": _NO_EDGES}
    marked = {
        "positives": outcomes == 1,
        "negatives": outcomes == 0,
        "mature_positives": (outcomes == 1) & ~young,
        "later_labels": arrived > timing.as_of,
        "presumed_good": labeled & ~is_known,
        "undated_positives": (given == 1) & np.isnan(table[ARRIVED].to_numpy()),
        **{f"values.{role}": own != NO_KEY for role, own in enumerate(keys)},
    }
    sampled = [own[(own >> np.uint64(1)) % np.uint64(_SAMPLED_KEYS) == 0] for own in [ids[:0], *keys]]
    return _WrittenBlock(
        BlockInfo(0, len(table), int(labeled.sum()), 0, 0, young=int(young.sum())),
        Counter({name: int(rows.sum()) for name, rows in marked.items()}),
        [write_part(part, folder, name, bucket.number) for name, part in parts.items()],
        np.unique(np.concatenate(sampled)),
    )


def _report(counts: Counter[str], events: EventTable, findings: Findings) -> None:
    options, timing = events.checked.options, events.timing
    for name in ("later_labels", "presumed_good"):
        findings.count(name, counts[name])
    if options.label_time and counts["undated_positives"] and timing.label_delay is None:
        findings.notice(
            f"The column {options.label_time!r} is blank for {counted(counts['undated_positives'], 'positive label')}. "
            f"They were taken to arrive {timing.clock.words(timing.wait)} after their events. To choose that time, "
            f"give {option('label_delay')}."
        )
    for number, role in enumerate(events.roles):
        findings.count(f"links.{role.column}.rows", counts[f"values.{number}"])
        if not counts[f"values.{number}"]:
            findings.notice(f"The link column {role.column!r} is blank in every row. Check the export.")


def _as_store(
    events: EventTable, written: list[_WrittenBlock], counts: Counter[str], plan: Plan, folder: str
) -> Store:
    checked = events.checked
    outcome = replace(YesNo.found_in(checked), positives=counts["positives"], negatives=counts["negatives"])
    reading = Reading(None, None, None, checked.options, plan.store, plan.recipe, folder)
    recipe = replace(reading.recipe_of(checked, outcome), timing=events.timing)
    firsts = np.cumsum([0, *(block.info.nodes for block in written)]).tolist()
    return Store(
        path=folder,
        fingerprint=fingerprint(
            *(digest for block in written for digest in block.digests), *readings_of(recipe)
        ),
        blocks=tuple(replace(block.info, start=first) for block, first in zip(written, firsts, strict=False)),
        weighted=False,
        mean_weight=1.0,
        communities=1,
        recipe=recipe,
        audit=Audit({"mature_positives": counts["mature_positives"]}),
        method={},
        seconds=0.0,
    )


def _with_history_plan(tasks: Tasks, store: Store, events: EventTable, findings: Findings) -> Store:
    sample = sample_features(tasks, store)
    report_leaks(tasks, store, sample, findings)
    mature = sum(block.labeled - block.young for block in store.blocks)
    base_rate = (store.audit.counts["mature_positives"] + 0.5) / (mature + 1)
    history = plan_history(tasks, store, events.roles, telling_numbers(store, sample), base_rate, events.span)
    store = replace(store, recipe=replace(store.recipe, history=history))
    if taken := set(HistoryLayout.of(store.recipe).names) & set(store.recipe.given.columns):
        raise InputError(
            f"The feature {min(taken)!r} is named as one of the columns of the history. Rename it."
        )
    return with_all_terms(tasks, store) if store.recipe.splines else store


def _check_history(events: EventTable, recipe: Recipe, earlier: Store | None, findings: Findings) -> None:
    """Say so if a table to score lacks events or labels that its columns should count."""
    assert recipe.history and recipe.timing
    clock, first, label = recipe.timing.clock, events.span[0], recipe.options.label
    if not recipe.history.roles:
        return
    if earlier is None and first > recipe.history.first:
        findings.notice(
            f"The table starts at {clock.text(first)}, and the model's graph, which has the events since "
            f"{clock.text(recipe.history.first)}, is gone. Every value's history is too short: give "
            "the earlier events too."
        )
    if earlier and first - earlier.method["last_event"] > recipe.history.long_life / 8:
        findings.notice(
            f"The table starts at {clock.text(first)}, and the model's events end at "
            f"{clock.text(earlier.method['last_event'])}. Any events in between are missing from the "
            "history: give them too."
        )
    if events.checked.options.label is None:
        if first <= recipe.timing.as_of - recipe.timing.mature_age:
            raise InputError(
                f"The table has no column {label!r}, and an event's score depends on the labels before it. Give that "
                f"column, or only the events after {clock.text(recipe.timing.as_of)}."
            )
        findings.notice(
            f"The table has no column {label!r}, so its events' labels count as unknown. Give those that have arrived."
        )


def _history_before(tasks: Tasks, store: Store, moment: float) -> list[Stretch]:
    """The events of a fitted store that came before the first of a table to score."""
    starts = tasks.run("read-times", _first_time, store.numbers, store=store)
    return [
        Stretch(store, block, start, False, moment) for block, start in enumerate(starts) if start < moment
    ]


def _first_time(block: int, store: Store) -> float:
    return float(store.times(block)[0])
