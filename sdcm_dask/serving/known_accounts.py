"""What a model has of its own accounts, so that one of them can be scored again with changed features or new links."""

from typing import Any

import numpy as np
import pyarrow as pa

from sdcm_dask.columns.loaded_graph import LoadedGraph
from sdcm_dask.files.column_names import ID
from sdcm_dask.results.result import Result
from sdcm_dask.serving.new_links import Link


class KnownAccounts:
    def __init__(self, network: LoadedGraph, result: Result) -> None:
        store, self.network = network.store, network
        columns = store.recipe.trained.encoding.columns
        self.features = pa.concat_tables(
            store.read("features", block, columns or [ID]) for block in store.numbers
        ).select(columns)
        self.probability = network.read_column(result.score_parts(), "probability")
        self.values_before = np.cumsum(network.rows.is_value, dtype=np.int32) - network.rows.is_value
        if store.recipe.links:
            self.values = pa.concat_tables(store.read("values", block, ["value"]) for block in store.numbers)[
                0
            ]

    def features_of(self, position: int) -> tuple[pa.Table, dict[str, Any]]:
        """As `RowReader.read` gives them."""
        if not self.features.num_columns:
            return pa.table({"": pa.nulls(1)}), {}
        table = self.features.slice(position - self.values_before[position], 1)
        return table, table.to_pylist()[0]

    def links_of(self, position: int) -> list[Link]:
        rows = self.network.rows
        own = slice(*rows.indptr[position : position + 2])
        edges = zip(
            rows.targets[own].tolist(), rows.kinds[own].tolist(), rows.weights[own].tolist(), strict=True
        )
        return [
            (
                target,
                kind,
                weight,
                self.values[self.values_before[target]].as_py() if rows.is_value[target] else None,
            )
            for target, kind, weight in edges
        ]
