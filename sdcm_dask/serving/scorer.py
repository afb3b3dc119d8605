"""The probability and the reasons for a new account, in milliseconds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdcm_dask.columns.levels import NeighborFeatures
from sdcm_dask.columns.loaded_graph import LoadedGraph
from sdcm_dask.errors import InputError
from sdcm_dask.files.parse.ids import id_keys
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.manifest import MODEL_NAMES
from sdcm_dask.methods import read_result, spec_of
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.report.reasons import Reasons, shared_value
from sdcm_dask.results.result import Result
from sdcm_dask.rules import whole
from sdcm_dask.runtime.files import PathLike
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.serving.new_links import NewLinks, OffsetSolver, as_text, find_links, with_own_values
from sdcm_dask.serving.rows import RowReader, cell_of, plain_cell
from sdcm_dask.wording import Audience, addressing, listed, masked

Array = np.ndarray
Row = Mapping[str, object]
Values = Mapping[str, object]
Neighbors = Iterable[object] | Mapping[object, object]


class Scorer:
    """What `open_scorer` returns. It holds all that it needs in memory, and any number of threads may call it.

    Attributes
    ----------
    id
        The name of the id column.
    features
        The columns that an account should have.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> sdcm.LLGR().fit(sdcm.prepare(data.nodes, data.edges, id="id", label="label")).save("model")
    >>> sdcm.open_scorer("model").features
    ['x0', 'x1', 'x2']
    """

    def __init__(self, result: Result, reasons: int, mask: bool | Sequence[str]) -> None:
        fit, kinds = result.manifest, list(result.recipe.links)
        self._masked = kinds if mask is True else [mask] if isinstance(mask, str) else list(mask or ())
        if unknown := [kind for kind in self._masked if kind not in kinds]:
            raise InputError(
                f"`mask` has {listed(unknown)}, and the model's kinds of shared value are {listed(kinds, 20)}."
            )
        with result.reading("A scorer") as store:
            self._network = network = LoadedGraph(store, result.score_parts())
            self._model = result.one_row(network)
            self._hops = NeighborFeatures(network) if store.recipe.neighbor_hops else None
            self._reasons = Reasons(Tasks(here=True), result, store)
            offsets = network.read_column(result.offset_parts(), "offset")
        spec = spec_of(fit)
        self._solver = OffsetSolver(network, spec, offsets) if spec.prior else None
        self._rows = RowReader(result.recipe)
        self._most = reasons
        self._idle = result.idle_kinds()
        self._fraud_in_crowds = {
            value: int(network.positive[network.members(value)].sum()) for value in network.crowds
        }
        self.id, self.features = result.id, list(result.recipe.trained.encoding.columns)
        # So that the first caller does not wait for kernels and trees to load.
        self._explained(dict.fromkeys(self.features), dict.fromkeys(kinds, "?"), None)

    def score(
        self,
        accounts: Row | Sequence[Row] | pd.DataFrame,
        *,
        links: Values | Sequence[Values] | None = None,
        edges: Neighbors | None = None,
    ) -> pd.DataFrame:
        """Score accounts that the model has not seen. Each is scored as if it were the only new one.

        Parameters
        ----------
        accounts
            One account's id and features, as a dict. Or several: a list of dicts, or a pandas frame.
        links
            The account's values by kind, such as {"device": ["d17"]}. For several accounts, a list with one for each.
            A field of the account that is named as a kind, or as that kind's column, counts too.
        edges
            The ids of the known accounts that it has edges to, or a dict of each one's weight; if edges have
            kinds, a dict of those by kind. For several accounts, a list with one for each.

        Returns
        -------
        pandas.DataFrame
            A row for each account: the id, `probability`, and lists of its `reasons` and its `shared_values`.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> sdcm.LLGR().fit(sdcm.prepare(data.nodes, data.edges, id="id", label="label")).save("model")
        >>> account = {"id": 200, "x0": 1.5, "x1": 0, "x2": None}
        >>> list(sdcm.open_scorer("model").score(account, edges=[3, 7]).columns)
        ['id', 'probability', 'reasons', 'shared_values']
        """
        rows: list[Any]
        given: list[list[Any]]
        if isinstance(accounts, Mapping | pd.Series):
            rows, given = [dict(accounts)], [[links], [edges]]
        else:
            rows = accounts.to_dict("records") if isinstance(accounts, pd.DataFrame) else list(accounts)
            given = [_one_each(one, len(rows), name) for one, name in ((links, "links"), (edges, "edges"))]
        if not all(isinstance(row, Mapping) for row in rows):
            raise InputError(
                "`accounts` is a dict of one account's columns, a list of those, or a pandas frame."
            )
        ids = self._new_ids(rows)
        found = [self._explained(*one) for one in zip(rows, given[0], given[1], strict=True)]
        columns = {
            name: [one[k] for one in found]
            for k, name in enumerate(("probability", "reasons", "shared_values"))
        }
        return pd.DataFrame({self.id: ids, **columns})

    def _new_ids(self, rows: list[dict]) -> list[Any]:
        ids = [plain_cell(cell_of(row, self.id)[1]) for row in rows]
        if (text := as_text(ids, self.id)).null_count:
            raise InputError(f"An account has no {self.id!r}. Give each its id.")
        if (known := self._network.ids.find(id_keys(text).high) >= 0).any():
            raise InputError(
                f"The model already has the account {ids[known.argmax()]!r}, and the scorer is for new ones. Read its "
                "probability from the model's scores, or score the full tables with `predict_proba`."
            )
        return ids

    def _explained(
        self, row: Mapping[str, Any], links: Any, edges: Any
    ) -> tuple[float, list[str], list[str]]:
        features, values = self._rows.read(row)
        with addressing(Audience(frozenset(self._masked))):
            new = find_links(
                self._network, with_own_values(links, row, self._network.store.recipe.links), edges
            )
        for name, mean in (self._hops.of(features, new.edges) if self._hops else {}).items():
            features, values[name] = features.append_column(name, [[mean]]), mean
        pulls = self._solver.pulls(new) if self._solver else np.zeros(1)
        log_odds, contributions = self._model(features, new.edges, pulls)
        shown = [values[name] if kind == "feature" else None for kind, name, _ in self._reasons.parts]
        probability = float(LOGISTIC.probability(np.array(log_odds)))
        linked = {self._network.kinds[number] for number in new.edges.kinds}
        return (
            probability,
            self._reasons.of(contributions, shown, linked, self._most),
            self._shared_values(new),
        )

    def _shared_values(self, new: NewLinks) -> list[str]:
        network, found = self._network, []
        for target, number, value in zip(new.edges.targets.tolist(), new.edges.kinds, new.names, strict=True):
            if value is not None and (kind := network.kinds[number]) not in self._idle:
                others = network.members(target) if network.rows.is_value[target] else [target]
                fraud = (
                    self._fraud_in_crowds[target]
                    if target in self._fraud_in_crowds
                    else int(network.positive[others].sum())
                )
                text = shared_value(
                    kind, masked(value) if kind in self._masked else value, fraud, len(others)
                )
                found.append((-fraud / (len(others) + 1), len(others), text))
        return [text for *_, text in sorted(found)]


def _one_each(given: Any, count: int, name: str) -> list[Any]:
    if given is None:
        return [None] * count
    is_list = isinstance(given, list | tuple)
    if is_list and len(given) == count and not any(map(np.isscalar, given)):
        return list(given)
    if count == 1:
        return [given]
    raise InputError(
        f"For {count:,} accounts, `{name}` is a list of {count:,}, with the {name} of each account."
    )


def open_scorer(path: PathLike, *, reasons: int = 3, mask: bool | Sequence[str] = False) -> Scorer:
    """Load a saved `Boosted`, `LLGR` or `Logit` with its graph, to score new accounts one at a time without Dask.

    Parameters
    ----------
    path
        The model's folder, such as `out/nightly/latest/model`.
    reasons
        The most reasons to give for an account.
    mask
        Show only the last characters of shared values: of all, or of the kinds that are listed.

    Returns
    -------
    Scorer
        It keeps working if the folder is replaced, and goes on scoring with the model that it opened.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> sdcm.LLGR().fit(sdcm.prepare(data.nodes, data.edges, id="id", label="label")).save("model")
    >>> len(sdcm.open_scorer("model").score({"id": 200, "x0": 1.5, "x1": 0, "x2": 0}, edges=[3, 7]))
    1
    """
    whole(1).check("reasons", reasons)
    result = read_result(path)
    yes_or_no(result.recipe, "A scorer")
    if result.classes is not None:
        raise InputError(
            f"There is no scorer for {MODEL_NAMES[result.manifest.model]}. Fit Boosted or LLGR, or score the full "
            "tables with `predict_proba`."
        )
    return Scorer(result, reasons, mask)
