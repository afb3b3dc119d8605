"""The scores of choices: a table of the choosers' offsets and classes, and one of probabilities."""

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import WEIGHT
from sdcm_dask.graph.store import Store, column
from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.choice.coding import ALTERNATIVE, COUNT, SITUATION, ChoiceCoding, coding_of
from sdcm_dask.outcomes.choice.problems import Situations, load_situations
from sdcm_dask.outcomes.scores import HELD_OUT, SCORES, BlockScores, BlockScoring, class_columns, moments


def table_names(coding: ChoiceCoding) -> tuple[str, str]:
    nodes = "choosers.parquet" if coding.shape == "period" else SCORES
    return nodes, "choices.parquet" if coding.is_long else SCORES


def offset_names(coding: ChoiceCoding, classes: int | None, has_offsets: bool) -> list[str]:
    offsets = [f"offset_{name}" for name in coding.names if has_offsets]
    return [f"{one}_{name}" for one in class_columns(classes) for name in offsets] if classes else offsets


def score_choices(store: Store, block: int, given: BlockScoring) -> BlockScores:
    coding, fit, facts = coding_of(store.recipe), given.fit, given.facts
    situations, ids = load_situations(block, store, observed=False), store.read("nodes", block, ["id"])["id"]
    firsts, node = situations.firsts, situations.problem.rows
    seen = facts.labeled[node] & ~np.isnan(column(firsts, COUNT))
    own = (
        fit.probability(situations.problem, given.coefficients)
        if given.probability is None
        else given.probability
    )
    probabilities = {"probability": own}
    if given.left_out is not None:
        probabilities[HELD_OUT] = probabilities["probability"].copy()
        probabilities[HELD_OUT][seen & (column(firsts, WEIGHT) > 0)] = given.left_out.probability
    of_nodes = dict(zip(class_columns(given.classes), fit.membership, strict=False))
    names = offset_names(coding, given.classes, bool(fit.offsets.shape[2]))
    of_nodes |= dict(zip(names, (lane for offsets in fit.offsets for lane in offsets.T), strict=True))
    of_nodes |= facts._asdict()
    id = str(store.recipe.options.id)
    node_table, scores = table_names(coding)
    tables = {node_table: {id: ids} | of_nodes}
    if coding.is_long:
        tables[scores] = _long_table(store, situations, ids, probabilities)
    elif coding.shape == "period":
        keys = {id: ids.take(node), str(store.recipe.options.period): firsts[SITUATION]}
        tables[scores] = keys | _by_alternative(coding, probabilities)
        tables[scores] |= {"community": facts.community[node], "labeled": seen}
    else:
        tables[scores] = {id: ids} | _by_alternative(coding, probabilities) | of_nodes
    return BlockScores(tables, moments(situations.problem.features.T[int(coding.constants) :, seen]))


def likeliest(
    coding: ChoiceCoding, scores: pd.DataFrame, options: TableOptions, threshold: float
) -> pd.DataFrame:
    """A row for each situation. A partition holds whole choosers."""
    if threshold != 0.5 and not coding.yes_no:
        raise InputError("Among several alternatives the likeliest is predicted, so leave out `threshold`.")
    keys = list(dict.fromkeys(filter(None, (options.id, options.period, options.situation))))
    if coding.is_long:
        return scores.loc[scores.groupby(keys, sort=False)["probability"].idxmax(), [*keys, coding.name]]
    if coding.yes_no:
        places = (scores["probability"] >= threshold).to_numpy(int)
    else:
        places = scores[[f"probability_{name}" for name in coding.names]].to_numpy().argmax(1)
    return scores[keys].assign(**{coding.name: pd.Series(coding.alternatives).take(places).array})


def _by_alternative(coding: ChoiceCoding, probabilities: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if coding.yes_no:
        return {kind: values[:, 1] for kind, values in probabilities.items()}
    return {
        f"{kind}_{name}": one
        for kind, values in probabilities.items()
        for name, one in zip(coding.names, values.T, strict=True)
    }


def _long_table(
    store: Store, situations: Situations, ids: pa.ChunkedArray, probabilities: dict[str, np.ndarray]
) -> dict:
    options, alternative = store.recipe.options, column(situations.rows, ALTERNATIVE, np.int8)
    table = {options.id: ids.take(situations.problem.rows[situations.situation])}
    if options.situation not in (None, options.id):
        table[options.situation] = situations.rows[SITUATION]
    table[coding_of(store.recipe).name] = pa.array(coding_of(store.recipe).alternatives).take(alternative)
    return table | {kind: values[situations.situation, alternative] for kind, values in probabilities.items()}
