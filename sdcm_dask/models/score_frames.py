"""Scores and predicted labels as lazy Dask frames."""

from typing import Any

import pandas as pd

from sdcm_dask.models.scoring import score_tables
from sdcm_dask.results.result import Result
from sdcm_dask.results.scores import score_parts
from sdcm_dask.runtime.frames import parts_frame
from sdcm_dask.runtime.scratch import PROBE, Scratch, require_visible
from sdcm_dask.runtime.storage.witness import Witness
from sdcm_dask.runtime.tasks import Tasks


def score_frame(result: Result, nodes: Any, edges: Any, options: dict[str, Any]) -> Any:
    tasks = Tasks()
    if nodes is None and edges is None and not options:
        parts = result.score_parts()
        require_visible(tasks, parts[0])
        return parts_frame(parts, result.witness, result.owner)
    owner = Scratch(tasks, result.folder)
    with result.witness.watching():
        blocks = score_tables(result, nodes, edges, options, owner.path)["blocks"]
    complaint = (
        f"These scores were temporary, and are gone from {owner.path}: they last only as long as the process "
        "that made them. Score the tables again, and keep the frame with `to_parquet`."
    )
    return parts_frame(score_parts(owner.path, blocks), Witness(f"{owner.path}/{PROBE}", complaint), owner)


def label_scores(result: Result, scores: Any, threshold: float) -> Any:
    labels = result.recipe.outcome
    values = pd.Series([labels.negative, labels.positive], name=labels.name)
    arguments = result.id, values, threshold
    return scores.map_partitions(
        _labels, *arguments, meta=_labels(scores._meta, *arguments), align_dataframes=False
    )


def _labels(scores: pd.DataFrame, id: str, values: pd.Series, threshold: float) -> pd.DataFrame:
    chosen = values.take((scores["probability"] >= threshold).to_numpy(int)).set_axis(scores.index)
    return pd.concat([scores[id], chosen], axis=1)
