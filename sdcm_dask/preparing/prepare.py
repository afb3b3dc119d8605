"""From users' tables to a block store."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

from sdcm_dask.annotations import LinkTables, Network, Table
from sdcm_dask.columns.hops import add_neighbor_features
from sdcm_dask.errors import InputError
from sdcm_dask.findings import Audit, Findings
from sdcm_dask.graph.blocks import write_blocks, write_value_index
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.graph.kinds import Linked, join_kinds, read_kinds
from sdcm_dask.graph.limits import require_few_blocks
from sdcm_dask.graph.links.link_tables import link_tables
from sdcm_dask.graph.partition.communities import LEIDEN_BYTES_PER_EDGE, LEIDEN_EDGES
from sdcm_dask.graph.partition.components import CORE_BYTES, CORE_NODES
from sdcm_dask.graph.partition.routing import route_to_blocks
from sdcm_dask.graph.partition.saved_communities import earlier_communities, saved_scores
from sdcm_dask.graph.partition.steps import partition
from sdcm_dask.graph.sizing import block_demand, consensus_demand, plan_blocks
from sdcm_dask.graph.store import Store, fingerprint
from sdcm_dask.graph.ties import has_periods, require_directions, undated_notice, write_ties
from sdcm_dask.options import OPTIONS, OptionValue, split_options, takes_options
from sdcm_dask.outcomes.outcome import Reading, outcome_of
from sdcm_dask.outcomes.registry import check_outcome_options
from sdcm_dask.preparing.event_store import write_event_store
from sdcm_dask.preparing.event_summaries import event_sources
from sdcm_dask.preparing.graph import Graph, new_graph
from sdcm_dask.preparing.leaks import with_leaks_reported
from sdcm_dask.preparing.plan import Plan, planned_terms, readings_of, with_all_terms
from sdcm_dask.preparing.staging import check_time_options, stage_tables
from sdcm_dask.rules import whole
from sdcm_dask.runtime import files
from sdcm_dask.runtime.memory import Demand, require_disk, require_memory, tasks_that_fit
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.wording import option


@takes_options(*OPTIONS, required=["label"], excused=("choices", "nodes", "label"))
def prepare(
    nodes: Table | Network,
    edges: Table | None = None,
    *,
    links: LinkTables | None = None,
    choices: Table | None = None,
    events: LinkTables | None = None,
    seed: int = 0,
    warm_start: files.PathLike | None = None,
    path: files.PathLike | None = None,
    **options: OptionValue,
) -> Graph:
    """Check a node table and an edge table, and split them into blocks on disk.

    Parameters
    ----------
    nodes, edges
        Parquet files or folders, CSV, TSV or xlsx files, or pandas or Dask frames. A networkx or igraph
        graph goes in `nodes` alone.
    links
        Tables of values that nodes share, such as devices, by the name of their kind. Each has the id column and
        a column of values. In place of a table, give a dict with `table` and any of `id`, `value` (its columns),
        `ignore` (placeholders) and `fold` (disregard case and spaces), `time` (its column of times) and `max_age`.
        With links, `edges` may be left out.
    link_columns
        Columns of the node table that hold shared values. Those in one tuple hold the same kind of thing, as a payer
        and a payee do.
    time
        The column of times, if the rows are events such as orders. Each is scored from what was known before it.
    created
        The column of sign-up times, if the rows are accounts, which are all scored as of one moment.
    label_time, label_delay
        The column of the times at which labels became known, and how long a label without such a time takes.
    good_after
        The age at which a row without a label counts as negative. A duration is text such as "30d", or a number if
        the times are numbers.
    as_of
        The moment after which no row or label exists. By default it is the latest time in the tables; among events,
        that of the last event.
    events
        Tables with many rows for each node, such as orders, by name. Each is summarised into features. Give a dict
        with `table`, `time` (its column of times) and any of `id` and `columns` (those to summarise).
    id, label, sample_weight
        Columns of the node table. A blank label means unlabelled.
    outcome
        "continuous", "count" or "ordinal", for a label that is not yes or no. `LLGR`, `Boosted` and `GLM` fit these.
    exposure
        The column of what each count is out of, such as a population or a time at risk.
    levels
        The values of an ordinal label, from the lowest up. Numbers and ordered categories have their own order.
    src, dst, weight, kind
        Columns of the edge table. The ends are its first two columns by default.
    features, categorical
        The feature columns (default: every other column), and those to read as categories.
    formula
        The terms, in place of `features`, such as "age * sex + log(money)".
    missing
        For a blank feature: "mark" it with a term of its own, or "drop" the node's label and keep it in the graph.
    cluster
        A column of groups, such as schools, within which the errors of `intervals=True` may be correlated.
    fixed_effects
        A column of groups, such as villages, that each get their own intercept. They are absorbed, and are not terms.
    directed
        Whether a node's peers are only those whom it names, from `src` to `dst`. Only `PeerEffects` tells them apart.
    choices
        A long table, with a row for each situation and alternative. With it, leave out `label`, and `nodes` and
        `edges` if there are none.
    situation, alternative, chosen, available, attributes
        Its columns. `chosen` is 0, 1 or a count, and blank in a situation to predict.
    utility
        The terms of the utility, in place of `attributes`, such as "time:alt + log1p(cost) + cost:income". It may name
        attributes, `alt` for the alternative, and the choosers' traits. The node table then gives no other features.
    wide
        For a choice table with a row for each situation, and columns such as `cost.bus` or `BUS_COST`: True if `chosen`
        has the alternatives' names, or else a dict from each name to its code. `available` names such columns too.
    alternatives
        "all", or a list, for a label with several values.
    period
        The column of periods, in a node table with a row for each id and period. If the edge table has that column
        too, `PeerEffects` uses each period's own edges.
    adoption
        With periods, whether a node is at risk only until its first yes. Its later rows train no model.
    reference, constants
        The alternative that coefficients are reported against, and whether each alternative has a constant.
    positive, unlabeled
        The label value that means yes, and one that means unlabelled.
    unknown
        For an edge whose end is not a node: "drop" it, "add" the node, or "error".
    decimal, na_values, not_missing
        The decimal mark of text files, words that mean a missing feature, and words such as NA that do not.
    neighbor_hops
        Add log degree and the neighbours' mean of each feature, out to this many hops.
    splines
        Expand each continuous feature into quantile splines.
    blocks
        The number of blocks, at most 4,096 and at most one a node. By default as few as the workers' memory allows.
    seed
        Seeds the search for communities.
    warm_start
        The folder of a model of a similar graph, whose communities are carried over.
    path
        Where the store goes: any fsspec path that the workers share. Without it the store is temporary.

    Returns
    -------
    Graph
        The graph, ready for any model's `fit`.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> graph.n_nodes, graph.n_edges
    (200, 600)
    """
    whole(0).check(option("seed"), seed)
    plan = Plan(
        *split_options(options),
        int(seed),
        saved_scores(warm_start),
        links=link_tables(links, {}),
        choices=choices,
        events=event_sources(events),
    )
    return prepare_planned(nodes, edges, plan, path)


def prepare_planned(nodes: Any, edges: Any, plan: Plan, path: files.PathLike | None) -> Graph:
    require_few_blocks(plan.store.blocks)
    if plan.options.formula and plan.store.splines:
        raise InputError(
            f"With a formula, leave out {option('splines')}, and write bs(age, df=5) for a spline."
        )
    check_outcome_options(plan.options, plan.choices)
    check_time_options(plan, edges)
    tasks = Tasks(balanced=True)
    require_memory(tasks, Demand(0))
    if plan.options.time:
        return new_graph(tasks, path, partial(write_event_store, tasks, nodes, plan))
    return new_graph(tasks, path, lambda folder: _write_store(tasks, nodes, edges, plan, folder))


def _write_store(tasks: Tasks, nodes: Any, edges: Any, plan: Plan, folder: str) -> Store:
    began, scratch = time.perf_counter(), f"{folder}/scratch"
    with Progress("Preparing", total=5, every_step=True) as progress:
        progress.step("checking the tables")
        findings = Findings()
        nodes, edges, plan, remembered = stage_tables(
            tasks, nodes, edges, plan, f"{scratch}/staged", findings
        )
        reading = Reading(nodes, edges, plan.choices, plan.options, plan.store, plan.recipe, scratch)
        observed = plan.outcome_type.read(tasks, reading, findings)
        checked, recipe, outcome = observed.tables, observed.recipe, outcome_of(observed.recipe)
        require_few_blocks(plan.store.blocks, checked.n_nodes)
        outcome.check_size(len(recipe.encoding.terms))
        least, planned = (max(count, len(recipe.encoding.terms)) for count in planned_terms(checked, plan))
        extra = outcome.node_bytes(checked.n_nodes, planned)
        least_terms, terms = (outcome.coefficient_count(count) - 1 for count in (least, planned))
        if has_periods(checked):
            findings.count("edges_with_periods", sum(part.rows for part in checked.edge_parts))
        require_directions(checked)
        linked = read_kinds(tasks, checked, plan.links, f"{scratch}/links", findings)
        findings.warn()
        recipe = recipe if plan.recipe else replace(recipe, links=linked.readings, **remembered)
        _require_room(tasks, checked, linked, terms, folder)

        progress.step("merging edges")
        adjacency, kinds = join_kinds(tasks, linked, f"{scratch}/adjacency")
        weighted = adjacency.weighted or bool(kinds)
        planned = plan.store.blocks or plan_blocks(
            tasks, adjacency.nodes, adjacency.ends, terms, weighted, extra
        )
        blocks = int(min(planned, checked.n_nodes))
        share = adjacency.nodes // blocks, adjacency.ends // blocks, terms, weighted
        demands = [block_demand(*share, blocks, fitting=plan.recipe is None, observed=extra)]
        if plan.recipe is None:
            demands.append(consensus_demand(blocks, least_terms, on_worker=tasks.client is not None))
        require_memory(tasks, *demands)

        progress.step("finding communities")
        placed = f"{scratch}/placement"
        earlier = earlier_communities(tasks, plan.earlier_scores, checked, linked.size, placed)
        partitioned = partition(
            tasks,
            adjacency,
            earlier,
            blocks=blocks,
            nodes=checked.n_nodes,
            terms=terms,
            seed=plan.seed,
            folder=placed,
        )
        placement = partitioned.placement

        progress.step("writing blocks")
        tasks = Tasks(at_once=tasks_that_fit(demands[0].task_bytes), balanced=True)
        values = linked.values if plan.links else None
        routed = route_to_blocks(
            tasks, checked.node_parts, values, adjacency, partitioned, f"{scratch}/routed"
        )
        infos, weight, digests = write_blocks(tasks, routed, placement.neighbors, folder)
        if plan.links:
            digests += write_value_index(tasks, linked.keys, placement, len(infos), folder)
        later = Findings()
        if checked.tie_files:
            undated, more = write_ties(tasks, checked.tie_files, placement, infos, folder)
            digests += more
            if undated:
                later.notice(undated_notice(undated, checked.options.period))
        infos, more = observed.write(tasks, placement, infos, folder, later)
        later.warn()
        digests += more
        findings.audit += later.audit
        repeats = linked.rows - adjacency.ends // 2
        store = Store(
            path=folder,
            fingerprint=fingerprint(
                *digests,
                f"splines={plan.store.splines}",
                *(kind.name for kind in kinds),
                *readings_of(recipe),
            ),
            blocks=tuple(infos),
            weighted=adjacency.weighted,
            mean_weight=weight / adjacency.ends if adjacency.ends else 1.0,
            communities=partitioned.communities,
            recipe=recipe,
            audit=Audit(
                findings.audit.counts | checked.audit.counts | {"repeated_edges": repeats},
                checked.audit.notices + findings.audit.notices,
            ),
            method={
                "seed": plan.seed,
                "leiden_edges": LEIDEN_EDGES,
                "communities_carried": earlier is not None,
            },
            seconds=0.0,
            kinds=kinds,
            has_ties=bool(checked.tie_files),
        )

        progress.step("encoding features")
        if store.recipe.neighbor_hops:
            store = add_neighbor_features(tasks.pinned(1), store)
        if plan.store.neighbor_hops or plan.store.splines:
            store = with_all_terms(tasks, store)
            outcome.check_size(len(store.recipe.encoding.terms))
        # At night, the gate does this.
        if store.recipe.timing and outcome.has_positive and not plan.recipe and not plan.wound_back:
            store = with_leaks_reported(tasks, store)
    return replace(store, seconds=time.perf_counter() - began)


def _require_room(tasks: Tasks, checked: CheckedTables, linked: Linked, terms: int, folder: str) -> None:
    """The checked tables are on the disk by now, so it needs room only for what follows."""
    rows = linked.rows
    require_memory(tasks, Demand(CORE_BYTES * min(linked.size, CORE_NODES)))
    require_memory(tasks, Demand(LEIDEN_BYTES_PER_EDGE * min(rows, LEIDEN_EDGES)))
    require_disk(folder, rows * (36 if checked.options.weight else 20) + checked.n_nodes * (70 + 8 * terms))
