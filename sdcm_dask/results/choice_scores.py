"""The scores of choices: a table of the choosers' offsets and classes, and one of probabilities."""

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.store import Store, column
from sdcm_dask.results.manifest import Spread
from sdcm_dask.runtime.formats.parquet import part_name, write_plain
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.choice_problems import Situations, load_situations
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.tables.choices.coding import ALTERNATIVE, COUNT, SITUATION, ChoiceCoding
from sdcm_dask.tables.columns import WEIGHT

CHOICE_TABLES = ("choices.parquet", "choosers.parquet")


def table_names(coding: ChoiceCoding | None) -> tuple[str, str]:
    """The table with a row for each node, and the one with the probabilities. They may be the same."""
    shape = coding.shape if coding else "label"
    nodes = "choosers.parquet" if shape == "period" else "scores.parquet"
    return nodes, "choices.parquet" if shape == "table" else "scores.parquet"


def table_parts(folder: str, name: str, blocks: int) -> list[str]:
    return [f"{folder}/{name}/{part_name(block)}" for block in range(blocks)]


def choice_fit_columns(coding: ChoiceCoding, classes: int | None, has_offsets: bool) -> list[str]:
    """The columns from which `choice_fit` rebuilds a fit."""
    offsets = [f"offset_{name}" for name in coding.names] * has_offsets
    if classes is None:
        return offsets
    return [
        *(f"class_{t}" for t in range(classes)),
        *(f"class_{t}_{name}" for t in range(classes) for name in offsets),
    ]


def choice_fit(table: pa.Table, shares: np.ndarray) -> BlockFit:
    """From a table of `choice_fit_columns`. A node with nulls gets no offsets, and the shares."""
    names, classes = [name for name in table.column_names if "offset_" in name], len(shares)
    offsets = np.array([table[name].fill_null(0.0).to_numpy() for name in names], np.float64)
    offsets = np.ascontiguousarray(
        offsets.reshape(classes, len(names) // classes, len(table)).transpose(0, 2, 1)
    )
    if "class_0" not in table.column_names:
        return BlockFit(offsets, np.ones((1, len(table)), np.float32))
    return BlockFit(
        offsets, np.array([table[f"class_{t}"].fill_null(one).to_numpy() for t, one in enumerate(shares)])
    )


def write_choice_scores(
    tasks: Tasks,
    store: Store,
    fitted: Fitted,
    facts: list[Handle],
    latent: bool,
    folder: str,
    held_out: list[Handle] | None = None,
) -> tuple[int, Spread]:
    """Returns the number of labelled nodes, and the spread. `held_out` has probabilities for the fit's situations."""
    shared = {"store": store, "coefficients": fitted.coefficients, "latent": latent, "folder": folder}
    held = held_out or [None] * len(facts)
    labeled, moments = zip(
        *tasks.run("write-scores", _write_part, store.numbers, fitted.blocks, facts, held, **shared),
        strict=True,
    )
    count, total, squares = np.sum(moments, axis=0)
    deviations = np.sqrt(np.maximum(squares / np.maximum(count, 1) - (total / np.maximum(count, 1)) ** 2, 0))
    return sum(labeled), Spread(0.0, 0.0, deviations.tolist())


def _write_part(
    block: int,
    fit: BlockFit,
    facts: tuple[np.ndarray, np.ndarray],
    held_out: np.ndarray | None,
    store: Store,
    coefficients: np.ndarray,
    latent: bool,
    folder: str,
) -> tuple[int, np.ndarray]:
    """Returns the labelled nodes, and the moments of each term over their situations."""
    coding, (community, labeled), nodes = store.recipe.choice_coding, facts, store.blocks[block].nodes
    situations, ids = load_situations(block, store, observed=False), store.read("nodes", block, ["id"])["id"]
    firsts, node = situations.firsts, situations.problem.rows
    seen = labeled[node] & ~np.isnan(column(firsts, COUNT))
    probabilities = {"probability": situations.probability(coefficients, fit)}
    if held_out is not None:
        probabilities["held_out_probability"] = probabilities["probability"].copy()
        probabilities["held_out_probability"][seen & (column(firsts, WEIGHT) > 0)] = held_out
    membership = fit.membership[:, :nodes] / fit.membership[:, :nodes].sum(0, dtype=np.float64)
    values = [*membership] * latent + [lane for offsets in fit.offsets for lane in offsets[:nodes].T]
    names = choice_fit_columns(coding, len(coefficients) if latent else None, bool(fit.offsets.shape[2]))
    of_nodes = dict(zip(names, values, strict=True)) | {"community": community, "labeled": labeled}
    id, (node_table, scores) = str(store.recipe.options.id), table_names(coding)
    tables = {node_table: {id: ids} | of_nodes}
    if coding.is_long:
        tables[scores] = _long_table(store, situations, ids, probabilities)
    elif coding.shape == "period":
        own = {id: ids.take(node), str(store.recipe.options.period): firsts[SITUATION]}
        tables[scores] = (
            own | _by_alternative(coding, probabilities) | {"community": community[node], "labeled": seen}
        )
    else:
        tables[scores] = {id: ids} | _by_alternative(coding, probabilities) | of_nodes
    for name, columns in tables.items():
        path = f"{folder}/{name}/{part_name(block)}"
        write_plain(pa.table(columns), path)
    terms = [term[seen].astype(np.float64) for term in situations.problem.features.T[int(coding.constants) :]]
    return int(labeled.sum()), np.array([[len(term), term.sum(), term @ term] for term in terms]).reshape(
        -1, 3
    ).T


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
    table[store.recipe.choice_coding.name] = pa.array(store.recipe.choice_coding.alternatives).take(
        alternative
    )
    return table | {kind: values[situations.situation, alternative] for kind, values in probabilities.items()}
