"""Scores and predicted labels as lazy Dask frames."""

from typing import Any

import pandas as pd

from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import Recipe
from sdcm_dask.models.scoring import score_tables
from sdcm_dask.results.choice_scores import table_parts
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.frames import parts_frame
from sdcm_dask.runtime.scratch import PROBE, Scratch, require_visible
from sdcm_dask.runtime.storage.witness import Witness
from sdcm_dask.runtime.tasks import Tasks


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


def label_scores(result: Result, scores: Any, threshold: float) -> Any:
    if choices := result.recipe.choices:
        if threshold != 0.5 and not choices.yes_no:
            raise InputError(
                "Among several alternatives the likeliest is predicted, so leave out `threshold`."
            )
        meta = _likeliest(scores._meta, result.recipe, threshold)
        return scores.map_partitions(_likeliest, result.recipe, threshold, meta=meta, align_dataframes=False)
    labels = result.recipe.outcome
    values = pd.Series([labels.negative, labels.positive], name=labels.name)
    arguments = result.id, values, threshold
    return scores.map_partitions(
        _labels, *arguments, meta=_labels(scores._meta, *arguments), align_dataframes=False
    )


def _labels(scores: pd.DataFrame, id: str, values: pd.Series, threshold: float) -> pd.DataFrame:
    chosen = values.take((scores["probability"] >= threshold).to_numpy(int)).set_axis(scores.index)
    return pd.concat([scores[id], chosen], axis=1)


def _likeliest(scores: pd.DataFrame, recipe: Recipe, threshold: float) -> pd.DataFrame:
    """A row for each situation. A partition holds whole choosers."""
    coding, options = recipe.choice_coding, recipe.options
    keys = list(dict.fromkeys(filter(None, (options.id, options.period, options.situation))))
    if coding.is_long:
        return scores.loc[scores.groupby(keys, sort=False)["probability"].idxmax(), [*keys, coding.name]]
    if coding.yes_no:
        places = (scores["probability"] >= threshold).to_numpy(int)
    else:
        places = scores[[f"probability_{name}" for name in coding.names]].to_numpy().argmax(1)
    return scores[keys].assign(
        **{coding.name: pd.Series(coding.alternatives).take(places).set_axis(scores.index)}
    )
