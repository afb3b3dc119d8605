"""What each command does. Each returns its exit status."""

import hashlib
import json
from contextlib import suppress
from typing import Any

import sdcm_dask as sdcm
from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import MANIFEST as GRAPH_MANIFEST
from sdcm_dask.manifest import MODEL_NAMES
from sdcm_dask.models.base import Model
from sdcm_dask.models.consequences import read_ids
from sdcm_dask.models.estimators import MODELS, usual_models
from sdcm_dask.models.peer_effects import PeerEffects
from sdcm_dask.models.saving import finish_result, is_graph_of
from sdcm_dask.models.scoring import score_tables
from sdcm_dask.options import REQUIRED
from sdcm_dask.outcomes.outcome import outcome_of
from sdcm_dask.outcomes.registry import outcome_for
from sdcm_dask.peers.checks import ASSUMPTION, doubts
from sdcm_dask.preparing.graph import Graph
from sdcm_dask.results.result import CHECKPOINTS, CONTENTS, GRAPH, REPORT, SCORE_TABLES
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import part_name
from sdcm_dask.runtime.formats.spreadsheet import write_csv
from sdcm_dask.runtime.progress import log
from sdcm_dask.runtime.storage.contents import MARKER, Contents
from sdcm_dask.runtime.storage.manifests import Format
from sdcm_dask.runtime.storage.publish import publishing
from sdcm_dask.solvers.checkpoints import has_checkpoint
from sdcm_dask.wording import counted, flag

DONE, NOT_CONVERGED, GATE_FAILED = 0, 3, 4
_SCORE_FORMAT = Format("folder of scores", "score.json", 1)
_SCORE_CONTENTS = Contents(_SCORE_FORMAT.manifest, tables=SCORE_TABLES)
_WHAT_IF_FORMAT = Format("what-if", "what_if.json", 1)
_WHAT_IF_CONTENTS = Contents(_WHAT_IF_FORMAT.manifest, ("what_if.csv", "what_if.svg"), ("changes.parquet",))

Options = dict[str, Any]


def fit(
    nodes: str,
    edges: str | None,
    out: str,
    model: str,
    intervals: bool,
    errors: str | None,
    seed: int | None,
    warm_start: str | None,
    resume: bool,
    tables: Options,
    settings: Options,
) -> int:
    known = MODELS[model]().get_params()
    if errors:
        settings = settings | {"errors": errors}
    asked = [*settings, "intervals"] if intervals else list(settings)
    if foreign := [name for name in asked if name not in known]:
        raise InputError(f"--model {model} has no {flag(foreign[0])}. Leave it out, or choose another model.")
    intervals = intervals or known.get("intervals", False)
    if "cluster" in tables and not intervals:
        raise InputError("--cluster is for the errors of --intervals. Add that, or leave it out.")
    estimator = MODELS[model](**_among(known, settings | {"intervals": intervals, "seed": seed or 0}))
    target, stored = files.resolve(out), _stored_graph(nodes, edges, tables)
    _check_settings(estimator, stored, tables)
    graph = stored
    inside = graph is not None and is_graph_of(target, graph.path)
    with publishing(
        target,
        CONTENTS,
        resume=resume,
        worth_keeping=lambda folder: has_checkpoint(f"{folder}/{CHECKPOINTS}"),
        spared=[GRAPH] if inside else [],
    ) as folder:
        for name in set(files.names(folder)) - {MARKER, GRAPH, CHECKPOINTS}:
            files.remove(f"{folder}/{name}")
        if resume and not has_checkpoint(f"{folder}/{CHECKPOINTS}"):
            log.info("There is no checkpoint to resume from, so the fit starts afresh.")
        if graph is None:
            graph = _prepared_once(
                nodes, edges, tables | {"seed": seed or 0, "warm_start": warm_start}, folder
            )
        estimator.fit(graph, warm_start=warm_start, checkpoint=f"{folder}/{CHECKPOINTS}")
        files.remove(f"{folder}/{CHECKPOINTS}")
        finish_result(estimator._result, folder, with_graph=inside or stored is None)
    print(estimator.summary())
    written = ", ".join([estimator._result.probability_table, *estimator._result.tables()])
    print(f"\nResults are in {out}: {written} and {REPORT}")
    return DONE if estimator.converged_ else NOT_CONVERGED


def prepare(
    nodes: str, edges: str | None, out: str, seed: int | None, warm_start: str | None, tables: Options
) -> int:
    if _stored_graph(nodes, edges, tables):
        raise InputError(f"{nodes} is a graph that is already prepared. Give the tables.")
    print(sdcm.prepare(nodes, edges, **tables, seed=seed or 0, warm_start=warm_start, path=out))
    return DONE


def score(model: str, nodes: str, edges: str | None, out: str, tables: Options) -> int:
    estimator = sdcm.load_model(model)
    with publishing(files.resolve(out), _SCORE_CONTENTS) as folder:
        with estimator._result.witness.watching():
            counts = score_tables(estimator._result, nodes, edges, tables, folder)
        origin = {"path": estimator._result.folder, "fit_id": estimator._result.manifest.fit_id}
        _SCORE_FORMAT.write(folder, {**counts, "model": origin})
    print(
        f"Scored {counts['nodes']:,} {'events' if estimator._result.recipe.history else 'nodes'}, "
        f"{counts['new_nodes']:,} of them new. "
        f"Scores are in {out}: {estimator._result.probability_table}"
    )
    return DONE if counts["converged"] else NOT_CONVERGED


def compare(
    nodes: str,
    edges: str | None,
    models: tuple[str, ...],
    folds: int,
    repeats: int,
    seed: int | None,
    tables: Options,
    settings: Options,
) -> int:
    stored = _stored_graph(nodes, edges, tables)
    options = vars(stored._store.recipe.options) if stored else tables
    known = {name: MODELS[name]().get_params() for name in models or usual_models(options)}
    if "base_rate" in settings:
        raise InputError("Models are compared on the labels as they are, so leave out --base-rate.")
    if foreign := [name for name in settings if not any(name in own for own in known.values())]:
        raise InputError(
            f"None of these models has {flag(foreign[0])}. Leave it out, or add a --model that has."
        )
    settings = settings | {"seed": seed or 0}
    estimators = {MODEL_NAMES[name]: MODELS[name](**_among(own, settings)) for name, own in known.items()}
    for model in estimators.values():
        _check_settings(model, stored, tables)
    graph = stored or sdcm.prepare(nodes, edges, **tables, seed=seed or 0)
    comparison = sdcm.compare(graph, estimators, folds=folds, repeats=repeats, seed=seed or 0)
    print(comparison)
    return DONE if comparison.folds["converged"].all() else NOT_CONVERGED


def table(models: tuple[str, ...], form: str, **style: Any) -> int:
    found = sdcm.regression_table(models, **style)
    print(found if form == "text" else getattr(found, f"to_{form}")())
    return DONE


def what_if(
    model: str,
    ids: str | None,
    ids_from: str | None,
    best: int | None,
    features: tuple[str, ...],
    choice: str | None,
    start: str | None,
    intervals: bool,
    out: str | None,
) -> int:
    estimator = _peer_model(model)
    if sum(given is not None for given in (ids, ids_from, best)) != 1:
        raise InputError("Say which nodes change: give one of --ids, --ids-from and --best.")
    if wrong := [text for text in features if "=" not in text]:
        raise InputError(f"--set is {wrong[0]!r}. Write the column and its value, as in --set leader=1.")
    change: Options = {"features": dict(text.split("=", 1) for text in features), "choice": choice}
    if best:
        chosen = (ranking := estimator.targets(best, **change)).iloc[:, 0]
        print(f"The best targets, each alone and to first order\n{ranking.round(3).to_string(index=False)}\n")
    else:
        chosen = (
            read_ids(ids_from, estimator._result.id)
            if ids_from
            else [one.strip() for one in str(ids).split(",")]
        )
    by = "period" if estimator._peers.peers.periods else None
    table = estimator.what_if(chosen, **change, start=start, by=by, intervals=intervals)
    print(f"The change in the expected number of yes, if {counted(len(set(chosen)), 'node')} change")
    print(table.dropna(axis=1).round(2).to_string(index=False))
    print(f"This assumes that {ASSUMPTION}.", *doubts(estimator._peers.peers), sep="\n")
    if out:
        from sdcm_dask.report.draw.what_if import draw_what_if  # Matplotlib loads only for a figure.
        from sdcm_dask.report.figures import svg_of

        with publishing(files.resolve(out), _WHAT_IF_CONTENTS) as folder:
            write_csv(table, f"{folder}/what_if.csv")
            files.write_text(svg_of(draw_what_if, table).decode(), f"{folder}/what_if.svg")
            nodes = estimator.what_if(chosen, **change, start=start, by="node")
            nodes.to_parquet(f"{folder}/changes.parquet", write_index=False, name_function=part_name)
            _WHAT_IF_FORMAT.write(
                folder, {"fit_id": estimator._result.manifest.fit_id, "start": start, **change}
            )
        print(f"\nResults are in {out}: what_if.csv, what_if.svg and changes.parquet")
    return DONE


def placebo(model: str) -> int:
    print(_peer_model(model).placebo().round(3).to_string(index=False))
    print(
        "\nEach estimate should be near 0. One that is not points to a hidden trait, or to ties that are missing."
    )
    return DONE


def _peer_model(path: str) -> PeerEffects:
    if not isinstance(model := sdcm.load_model(path), PeerEffects):
        name = MODEL_NAMES[model._name]
        raise InputError(
            f"The model in {path} is {name}, which carries no influence. Fit one with --model peers."
        )
    return model


def backtest(config: str, start: str, end: str, every: str, out: str) -> int:
    table = sdcm.backtest(config, start=start, end=end, every=every, out=out).dropna(axis=1, how="all")
    shown = table.drop(columns="problem", errors="ignore").set_index("as_of")
    shown = shown.rename(columns=lambda name: name.replace("_without_graph", ", no graph")).rename_axis(None)
    print(shown.astype(object).map(_backtest_cell).T.to_string())
    print(f"\nThe table is {out}/backtest.csv")
    return DONE


def _backtest_cell(cell: Any) -> Any:
    if isinstance(cell, float):
        return "" if cell != cell else f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3f}"
    return cell


def nightly(config: str, as_of: str | None, accept: tuple[str, ...]) -> int:
    run = sdcm.run_nightly(config, as_of=as_of, accept=accept)
    print(run)
    return DONE if run.passed else GATE_FAILED


def _check_settings(model: Model, stored: Graph | None, tables: Options) -> None:
    """Before any work."""
    model._spec(type(outcome_of(stored._store.recipe)) if stored else outcome_for(tables))


def _among(known: Options, settings: Options) -> Options:
    return {name: value for name, value in settings.items() if name in known}


def _require_columns(tables: Options) -> None:
    if missing := [flag(name) for name in REQUIRED[: 1 if "choices" in tables else 2] if name not in tables]:
        raise InputError(f"Name the node table's columns: give {' and '.join(missing)}.")


def _stored_graph(nodes: str, edges: str | None, tables: Options) -> Graph | None:
    """The graph that is named in place of two tables, if one is."""
    stands_alone = tables.keys() & {"links", "link_columns", "time", "created", "events"}
    is_stored = bool(nodes) and files.exists(f"{files.resolve(nodes)}/{GRAPH_MANIFEST}")
    if edges is not None or (stands_alone and not is_stored) or outcome_for(tables).folders:
        _require_columns(tables)
        return None
    if not is_stored:
        raise InputError(
            f"{nodes} is not a graph from `sdcm prepare`. Give one, or a node table with an edge table, --links "
            "or --link-columns."
        )
    if tables:
        raise InputError(
            f"{flag(min(tables))} is for tables, and {nodes} is a graph that is already prepared. Leave it out, or "
            "prepare the tables again."
        )
    return sdcm.open_graph(nodes)


def _prepared_once(nodes: str, edges: str | None, options: Options, folder: str) -> Graph:
    """Prepare in a run's folder, unless an interrupted run did so from the same files and options."""
    links = [one["table"] for name in ("links", "events") for one in options.get(name, {}).values()]
    paths = [files.resolve(path) for path in (nodes, edges, options.get("choices"), *links) if path]
    stamp = hashlib.sha256(
        json.dumps([options, *map(files.stamp, paths)], sort_keys=True).encode()
    ).hexdigest()
    record = f"{folder}/{CHECKPOINTS}/input.json"
    with suppress(FileNotFoundError, InputError):
        earlier = files.read_json(record)
        if earlier["stamp"] == stamp:
            return sdcm.open_graph(f"{folder}/{GRAPH}")
        # Files that were only touched then give the same graph.
        options = {"blocks": earlier["blocks"]} | options
    files.remove(record)
    graph = sdcm.prepare(nodes, edges, **options, path=f"{folder}/{GRAPH}")
    files.write_json({"stamp": stamp, "blocks": graph.n_blocks}, record)
    return graph
