"""A fitted model as a folder: `fit.json`, `coefficients.csv` and `scores.parquet`."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from sdcm_dask.errors import InputError
from sdcm_dask.graph.graph import Graph
from sdcm_dask.graph.store import Recipe, Store, read_store
from sdcm_dask.results.scores import SCORES, fit_columns, score_parts
from sdcm_dask.runtime import files
from sdcm_dask.runtime.manifests import Format
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.spreadsheet import write_csv
from sdcm_dask.tables.terms.encoding import Encoding

FORMAT_VERSION = 1
MANIFEST = "fit.json"
GRAPH = "graph"
REPORT = "report.html"
CONTENTS = (SCORES, "coefficients.csv", REPORT, GRAPH)

Z95 = NormalDist().inv_cdf(0.975)


def to_user_units(encoding: Encoding) -> np.ndarray:
    """The matrix that takes standardised coefficients, intercept first, to the user's units."""
    matrix = np.diag(np.append(1, 1 / encoding.scale))
    matrix[0, 1:] = -encoding.center / encoding.scale
    return matrix


@dataclass(frozen=True)
class Result:
    """`folder` holds the scores. `owner` keeps it, if it is temporary, and `graph` keeps a temporary store."""

    folder: str
    manifest: dict[str, Any]
    graph: Graph | None = None
    owner: Scratch | None = None

    @cached_property
    def recipe(self) -> Recipe:
        return msgspec.convert(self.manifest["encoding"], Recipe)

    @property
    def id(self) -> str:
        return str(self.recipe.options.id)

    @property
    def classes(self) -> int | None:
        """The number of latent classes; None for a model without any."""
        return self.manifest["settings"].get("classes")

    @property
    def shares(self) -> np.ndarray:
        return np.array(self.manifest["shares"])

    @property
    def standardized(self) -> np.ndarray:
        """Classes by terms, with the intercept first."""
        return np.array(self.manifest["standardized"])

    @property
    def fit_columns(self) -> list[str]:
        return fit_columns(self.classes)

    @property
    def notices(self) -> list[str]:
        """What the fit and the check of the input had to say."""
        return [*self.manifest["notices"], *self.manifest["audit"]["notices"]]

    def coefficients(self) -> pd.DataFrame:
        """The table of `coefficients.csv`."""
        terms, standardized = ["intercept", *self.recipe.encoding.terms], self.standardized
        units = to_user_units(self.recipe.encoding)
        table = pd.DataFrame(
            {"term": terms * len(standardized), "estimate": (standardized @ units.T).ravel()}
        )
        if self.classes is not None:
            table["class"] = np.repeat(np.arange(self.classes), len(terms))
        if intervals := self.manifest["intervals"]:
            table["corrected"], table["std_error"] = units @ intervals["corrected"], intervals["std_error"]
            table["lower"] = table["corrected"] - Z95 * table["std_error"]
            table["upper"] = table["corrected"] + Z95 * table["std_error"]
        return table

    def score_parts(self) -> list[str]:
        """The scores' files, once they are known to be this fit's still."""
        if self.owner is None and _read_fit_id(self.folder) != self.manifest["fit_id"]:
            raise InputError(f"The model in {self.folder} is gone, or was replaced. Load it again.")
        return score_parts(self.folder, self.manifest["blocks"])

    def find_store(self) -> Store | None:
        """The store that was fitted, if it is still where it was."""
        place = self.graph.path if self.graph else self.manifest["graph"]["path"]
        try:
            store = read_store(f"{self.folder}/{GRAPH}" if place == GRAPH else place)
        except InputError:
            return None
        return store if store.fingerprint == self.manifest["graph"]["fingerprint"] else None

    def store(self, purpose: str) -> Store:
        if (store := self.find_store()) is None:
            place = self.graph.path if self.graph else self.manifest["graph"]["path"]
            raise InputError(
                f"{purpose} needs the model's graph, which is gone from {place!r} or was replaced. "
                "Restore it, or prepare the same tables there again."
            )
        return store

    def write(self, folder: str, graph_place: str) -> None:
        """Write the small files, the manifest last, into a folder that has the scores."""
        manifest = self.manifest | {"graph": self.manifest["graph"] | {"path": graph_place}}
        write_csv(self.coefficients(), f"{folder}/coefficients.csv")
        files.write_json(manifest, f"{folder}/{MANIFEST}")


def read_result(path: files.PathLike) -> Result:
    folder = files.resolve(path)
    remedy = "Give the folder that `sdcm fit --out` or `model.save` wrote."
    return Result(folder, Format("saved model", MANIFEST, FORMAT_VERSION, remedy).read(folder, dict))


def _read_fit_id(folder: str) -> str | None:
    try:
        return read_result(folder).manifest.get("fit_id")
    except InputError:
        return None
