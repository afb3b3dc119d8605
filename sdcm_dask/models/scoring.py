"""Scores as lazy Dask frames, of the fitted graph or of the current tables."""

from collections.abc import Collection
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import ConvergenceWarning, InputError, InputWarning, warn
from sdcm_dask.events.result import EventResult, write_event_scores
from sdcm_dask.files.in_memory import GRAPH_ENDS, is_graph
from sdcm_dask.findings import Audit
from sdcm_dask.fitting.fixed_effects import unknown_group_notices
from sdcm_dask.fitting.warm_start import aligned_scores
from sdcm_dask.graph.join import align, count_padded
from sdcm_dask.graph.links.link_tables import link_tables
from sdcm_dask.graph.store import Store
from sdcm_dask.methods import spec_of
from sdcm_dask.options import TIMES, StoreOptions, TableOptions, split_options
from sdcm_dask.outcomes.outcome import Outcome
from sdcm_dask.outcomes.scores import LeftOut, NodeFacts, table_parts
from sdcm_dask.peers.result import PeerResult
from sdcm_dask.preparing.event_summaries import event_sources
from sdcm_dask.preparing.plan import Plan
from sdcm_dask.preparing.prepare import prepare_planned
from sdcm_dask.results.result import Result
from sdcm_dask.results.scores import Scoring, block_fits, write_scores
from sdcm_dask.runtime.formats.parquet import parquet_schema
from sdcm_dask.runtime.frames import parts_frame
from sdcm_dask.runtime.scratch import PROBE, Scratch, require_visible
from sdcm_dask.runtime.storage.witness import Witness
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.solvers.new_nodes import extend
from sdcm_dask.wording import counted, listed, option

_FOR_EVENTS = ("id", "decimal", "na_values", "not_missing", "blocks")


def score_frame(result: Result, nodes: Any, edges: Any, options: dict[str, Any]) -> Any:
    tasks = Tasks()
    if nodes is None and edges is None and not options:
        result.witness.check()
        parts = table_parts(result.folder, result.probability_table, result.manifest.blocks)
        require_visible(tasks, parts[0])
        return parts_frame(parts, result.witness, result.owner)
    owner = Scratch(tasks, result.folder)
    with result.witness.watching():
        blocks = score_tables(result, nodes, edges, options, owner.path)["blocks"]
    complaint = (
        f"These scores were temporary, and are gone from {owner.path}: they last only as long as the process "
        "that made them. Score the tables again, and keep the frame with `to_parquet`."
    )
    return parts_frame(
        table_parts(owner.path, result.probability_table, blocks),
        Witness(f"{owner.path}/{PROBE}", complaint),
        owner,
    )


def score_tables(
    result: Result, nodes: Any, edges: Any, given: dict[str, Any], folder: str
) -> dict[str, Any]:
    """Write the scores of the current tables into `folder`, and return their counts.

    `given` are the reading options that differ from training's.
    """
    if isinstance(result, EventResult):
        return _score_events(result, nodes, edges, given, folder)
    if isinstance(result, PeerResult):
        return _score_peers(result, nodes, edges, given, folder)
    tasks = Tasks()
    spec = spec_of(result.manifest)
    recipe, prior = result.recipe, spec.prior
    given, uses_graph = dict(given), bool(prior or recipe.neighbor_hops)
    links = link_tables(given.pop("links", None), recipe.links)
    events = event_sources(given.pop("events", None), recipe.event_tables)
    tabled = [kind for kind in recipe.links if kind not in recipe.options.link_columns]
    if (links or uses_graph) and set(links) != set(tabled):
        raise InputError(
            f"The model was fitted with {_link_names(tabled)}, and is given {_link_names(links)}. Give the "
            f"full table of each kind in {option('links')}."
        )
    needs_edges = uses_graph and (not recipe.links or not set(result.manifest.kinds) <= set(recipe.links))
    choices = given.pop("choices", None)
    has_node_table = result.outcome.needs_node_table(nodes, choices)
    needs_edges &= result.manifest.edges > 0
    if (nodes is None and has_node_table) or (edges is None and not is_graph(nodes) and needs_edges):
        raise InputError("Scoring needs the full node table and the full edge table. Give both.")
    if unused := [name for name in ("time", "label_time", "label_delay", "good_after") if name in given]:
        raise InputError(
            f"{option(unused[0])} is for scoring events, and this model was fitted without "
            f"{option('time')}. Leave it out."
        )
    unlabeled: dict[str, Any] = dict.fromkeys(
        ("label", "label_time", "label_delay", "good_after", "positive", "unlabeled")
    )
    options, layout = _reading_options(
        replace(recipe.options, **unlabeled, directed=False), given, is_graph(nodes)
    )
    plan = Plan(
        options,
        layout,
        earlier_scores=result.score_parts(),
        recipe=recipe,
        links=links,
        choices=choices,
        events=events,
    )
    require_visible(tasks, plan.earlier_scores[0])
    saved = parquet_schema(plan.earlier_scores[0]).names
    held_out = [name for name in result.outcome.held_out_columns if name in saved]
    with Scratch(tasks, folder) as scratch:
        store = prepare_planned(nodes, edges, plan, f"{scratch}/graph")._store
        tables, known = aligned_scores(
            tasks, store, result, [*result.fit_columns, *NodeFacts._fields, *held_out], scratch
        )
        notices = _id_notices(tasks, store, result, known, scratch) if prior else []
        notices += unknown_group_notices(tasks, store)
        known_fit = result.known_fit(tasks, store, tables, scratch)
        blocks = block_fits(tasks, store, known_fit, result.manifest)
        fitted = Fitted(result.standardized, blocks, result.shares, converged=True)
        if prior and 0 < known < store.size:
            new = tasks.map("new-nodes", _is_new, tables, [block.size for block in store.blocks])
            unseen = [name for name in store.kind_names if name not in result.kinds()["kind"].tolist()]
            prior = prior._replace(kind_weights=(*prior.kind_weights, *((name, 0.0) for name in unseen)))
            if unseen:
                notices.append(
                    f"The edges of {listed(unseen)} were not used: the model knows no such kind of link."
                )
            stop = spec.stop._replace(tol=spec.tol / 10)
            fitted = extend(tasks, store, fitted, new, prior, spec.penalty.lam, stop)
        fitted, probabilities = result.rescored(tasks, store, known_fit, fitted)
        first_new = result.manifest.communities
        facts = tasks.map("node-facts", _facts, store.numbers, tables, store=store, first_new=first_new)
        left_out = (
            tasks.map("left-out-scores", _left_out, tables, outcome=result.outcome) if held_out else None
        )
        write_scores(tasks, store, Scoring(fitted, result.classes, facts, left_out, probabilities), folder)
    for notice in notices:
        warn(notice, InputWarning)
    if not fitted.converged:
        warn("The new nodes' offsets did not converge. Fit the model again.", ConvergenceWarning)
    counts = {
        "nodes": store.nodes,
        "new_nodes": store.nodes - known,
        "edges": store.edges,
        "blocks": len(store.blocks),
    }
    return counts | {
        "converged": fitted.converged,
        "audit": replace(store.audit, notices=store.audit.notices + notices),
    }


def _score_events(
    result: EventResult, table: Any, edges: Any, given: dict[str, Any], folder: str
) -> dict[str, Any]:
    others = [name for name in given if name not in (*TIMES, *_FOR_EVENTS) or name == "created"]
    if table is None or others or edges is not None:
        raise InputError(
            "A model of events scores one table of events. "
            + (f"Leave out {option(others[0])}." if others else "Give that, and no edge table.")
        )
    tasks, store = Tasks(), result.find_store()
    options, layout = _reading_options(result.recipe.options, given, network=False)
    plan = Plan(options, layout, recipe=result.recipe, earlier_events=store)
    with Scratch(tasks, folder) as scratch, store.witness.watching() if store else nullcontext():
        scored = prepare_planned(table, None, plan, f"{scratch}/graph")._store
        new = write_event_scores(tasks, scored, result, folder)
    counts = {"nodes": scored.nodes, "new_nodes": new, "edges": 0, "blocks": len(scored.blocks)}
    return counts | {"converged": True, "audit": scored.audit}


def _score_peers(
    result: PeerResult, nodes: Any, edges: Any, given: dict[str, Any], folder: str
) -> dict[str, Any]:
    """A panel is scored from its own earlier choices, and so needs its labels."""
    if nodes is None or (edges is None and not is_graph(nodes)):
        raise InputError("Scoring needs the full node table and the full edge table. Give both.")
    if others := [name for name in given if name in (*TIMES, "links", "choices", "events")]:
        raise InputError(f"PeerEffects scores a node table and an edge table. Leave out {option(others[0])}.")
    tasks, trained = Tasks(), result.recipe.options
    trained = trained if trained.period else replace(trained, label=None, positive=None, unlabeled=None)
    plan = Plan(*_reading_options(trained, given, is_graph(nodes)), recipe=result.recipe)
    with Scratch(tasks, folder) as scratch:
        store = prepare_planned(nodes, edges, plan, f"{scratch}/graph")._store
        known = align(tasks, store, result.score_parts(), result.id, [], f"{scratch}/align")[1]
        notices = unknown_group_notices(tasks, store)
        for notice in notices:
            warn(notice, InputWarning)
        if not (settled := result.write_scores(tasks, store, folder)):
            warn("The equilibrium of these tables did not settle.", ConvergenceWarning)
    counts = {"nodes": store.nodes, "new_nodes": store.nodes - known, "edges": store.edges}
    return counts | {
        "blocks": len(store.blocks),
        "converged": settled,
        "audit": store.audit + Audit(notices=notices),
    }


def _reading_options(
    trained: TableOptions, given: dict[str, Any], network: bool
) -> tuple[TableOptions, StoreOptions]:
    """Training's options, without those that only a fit needs, and with the `given` ones. Lists of words add up."""
    options = replace(trained, sample_weight=None, cluster=None, chosen=None, as_of=None)
    if network or options.src == GRAPH_ENDS[0]:
        options = replace(options, src=None, dst=None)
    tables, layout = split_options(given)
    changed = {name: getattr(tables, name) for name in given.keys() - {"blocks"}}
    changed |= {
        name: (*getattr(options, name), *getattr(tables, name)) for name in ("na_values", "not_missing")
    }
    options = replace(options, **changed)
    if [one.count("+") for one in options.link_columns] != [one.count("+") for one in trained.link_columns]:
        raise InputError(
            "The model was fitted with the link columns "
            f"{listed(trained.link_columns, 20) or 'of no kind'}. Give their "
            f"names in this table in {option('link_columns')}, in the same order."
        )
    return options, layout


def _id_notices(tasks: Tasks, store: Store, result: Result, known: int, scratch: str) -> list[str]:
    """Say so if nodes look new only because their ids are now written in another way."""
    new, gone = store.nodes - known, result.manifest.nodes - known
    if (
        new
        and gone
        and (padded := count_padded(tasks, store, result.score_parts(), result.id, known, scratch)) > 0
    ):
        return [
            f"The column {result.id!r} has {counted(padded, 'id')} that the model knows only with other leading "
            "zeros, as 7 differs from 007. They were scored as new nodes, without their fitted offsets. Write the "
            "ids as they were in training."
        ]
    if not known:
        return [
            f"No value of {result.id!r} is one that the model was fitted on, so every offset is 0. Check the ids."
        ]
    if 2 * known < min(store.nodes, result.manifest.nodes):
        return [
            f"The model was fitted on only {known:,} of the {store.nodes:,} values of {result.id!r}, and {gone:,} of "
            "its nodes are absent. Check that the ids are written as they were, and that the table is whole."
        ]
    return []


def _link_names(links: Collection[str]) -> str:
    return f"the links {listed(links, 20)}" if links else "no links"


def _is_new(table: pa.Table, size: int) -> np.ndarray:
    """Shared values, which fill the block up to `size`, count as new: their offsets follow from their nodes'."""
    return np.append(table["community"].is_null().to_numpy(), np.ones(size - len(table), bool))


def _left_out(table: pa.Table, outcome: Outcome) -> LeftOut:
    """A node whose label the fit saw keeps its held-out probability."""
    rows = np.flatnonzero(table["labeled"].fill_null(False).to_numpy())
    return LeftOut(rows, outcome.predictions_in(table.take(rows), held_out=True))


def _facts(block: int, table: pa.Table, store: Store, first_new: int) -> NodeFacts:
    """Known nodes keep their community. A new one takes that of most known nodes that it is now grouped with."""
    now, new = store.arrays("nodes", block, community=np.int32)["community"], _is_new(table, len(table))
    saved = table["community"].fill_null(-1).to_numpy()
    pairs, votes = np.unique(now[~new].astype(np.int64) << 32 | saved[~new], return_counts=True)
    pairs = pairs[np.argsort(votes, kind="stable")]
    names = first_new + np.arange(now.max() + 1, dtype=np.int32)
    names[pairs >> 32] = pairs & 0xFFFFFFFF
    return NodeFacts(np.where(new, names[now], saved), table["labeled"].fill_null(False).to_numpy())
