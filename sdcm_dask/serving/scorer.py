"""The probability and the reasons for an account, in milliseconds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.columns.levels import NeighborFeatures
from sdcm_dask.columns.loaded_graph import LoadedGraph
from sdcm_dask.errors import InputError
from sdcm_dask.events.result import EventResult
from sdcm_dask.files.parse.ids import id_keys
from sdcm_dask.fitting.base_rate import log_odds_of
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.manifest import MODEL_NAMES
from sdcm_dask.methods import read_result, spec_of
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.report.reasons import Reasons, shared_value
from sdcm_dask.results.result import Result
from sdcm_dask.rules import whole
from sdcm_dask.runtime.files import PathLike
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.serving.answers import answer_frame, masked_kinds, shown_time
from sdcm_dask.serving.event_scorer import EventScorer
from sdcm_dask.serving.known_accounts import KnownAccounts
from sdcm_dask.serving.new_links import (
    NewLinks,
    OffsetSolver,
    as_new_links,
    as_text,
    find_links,
    with_own_values,
)
from sdcm_dask.serving.rows import RowReader, cell_of, plain_cell
from sdcm_dask.wording import Audience, addressing, masked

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
    model_id
        Tells the model from any other. It is the `fit_id` in its `fit.json`.
    state_time
        The moment of the model's graph, or None if it was prepared without `created`.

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
        if result.recipe.options.fixed_effects:
            raise InputError(
                "A scorer does not take fixed effects. Use `predict_proba`, or make the column a feature."
            )
        self._masked = masked_kinds(mask, result, kinds)
        with result.reading("A scorer") as store:
            self._network = network = LoadedGraph(store, result.score_parts())
            self._model = result.one_row(network)
            self._hops = NeighborFeatures(network) if store.recipe.neighbor_hops else None
            self._reasons = Reasons(Tasks(here=True), result, store)
            self._known = KnownAccounts(network, result)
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
        timing = result.recipe.timing
        self.model_id, self.state_time = fit.fit_id, shown_time(timing, timing.as_of) if timing else None
        # So that the first caller does not wait for kernels and trees to load.
        self._explained(dict.fromkeys(self.features), -1, dict.fromkeys(kinds, "?"), None)

    def score(
        self,
        accounts: Row | Sequence[Row] | pd.DataFrame,
        *,
        links: Values | Sequence[Values] | None = None,
        edges: Neighbors | None = None,
    ) -> pd.DataFrame:
        """Score accounts, each as if it were the only new one.

        An account that the model knows keeps its links, and any feature that is not given.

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
            A row for each account: the id, `probability`, and lists of its `reasons` and its `shared_values`,
            then `model_id` and `state_time`.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> sdcm.LLGR().fit(sdcm.prepare(data.nodes, data.edges, id="id", label="label")).save("model")
        >>> account = {"id": 200, "x0": 1.5, "x1": 0, "x2": None}
        >>> list(sdcm.open_scorer("model").score(account, edges=[3, 7]).columns)
        ['id', 'probability', 'reasons', 'shared_values', 'model_id', 'state_time']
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
        ids = [plain_cell(cell_of(row, self.id)[1]) for row in rows]
        if (text := as_text(ids, self.id)).null_count:
            raise InputError(f"An account has no {self.id!r}. Give each its id.")
        positions = self._network.ids.find(id_keys(text).high).tolist()
        found = [self._explained(*one) for one in zip(rows, positions, given[0], given[1], strict=True)]
        probability, reasons, shared = ([one[k] for one in found] for k in range(3))
        return answer_frame(self.id, ids, probability, reasons, shared, self.model_id, self.state_time)

    def _explained(
        self, row: Mapping[str, Any], position: int, links: Any, edges: Any
    ) -> tuple[Any, Any, Any]:
        """The probability, the reasons and the shared values. `position` is -1 for a new account."""
        with addressing(Audience(frozenset(self._masked))):
            found = find_links(
                self._network, with_own_values(links, row, self._network.store.recipe.links), edges
            )
        shift, earlier = 0.0, dict[str, Any]()
        if position >= 0:
            # The fitted score moves by as much as that of a new account with the same changes would.
            (features, earlier), kept = self._known.features_of(position), self._known.links_of(position)
            fitted = log_odds_of(self._known.probability[position])
            shift = fitted - self._log_odds(features, dict(earlier), as_new_links(kept))[0]
            found = list({link[:2]: link for link in [*kept, *found] if link[0] != position}.values())
        (features, values), new = self._rows.read(row, earlier), as_new_links(found)
        log_odds, contributions = self._log_odds(features, values, new)
        probability = float(LOGISTIC.probability(np.array(log_odds + shift)))
        if not self._most:
            return probability, [], []
        shown = [values[name] if kind == "feature" else None for kind, name, _ in self._reasons.parts]
        linked = {self._network.kinds[number] for number in new.edges.kinds}
        return (
            probability,
            self._reasons.of(contributions, shown, linked, self._most),
            self._shared_values(new, position),
        )

    def _log_odds(self, features: pa.Table, values: dict[str, Any], new: NewLinks) -> tuple[float, Array]:
        """With their parts. The neighbours' means join the `values`."""
        for name, mean in (self._hops.of(features, new.edges) if self._hops else {}).items():
            features, values[name] = features.append_column(name, [[mean]]), mean
        return self._model(features, new.edges, self._solver.pulls(new) if self._solver else np.zeros(1))

    def _shared_values(self, new: NewLinks, position: int) -> list[str]:
        network, found = self._network, []
        own = network.members(position) if position >= 0 else ()
        for target, number, value in zip(new.edges.targets.tolist(), new.edges.kinds, new.names, strict=True):
            if value is not None and (kind := network.kinds[number]) not in self._idle:
                members = network.members(target) if network.rows.is_value[target] else [target]
                fraud = (
                    self._fraud_in_crowds[target]
                    if target in self._fraud_in_crowds
                    else int(network.positive[members].sum())
                )
                others = len(members)
                if target in own:
                    fraud, others = fraud - int(network.positive[position]), others - 1
                text = shared_value(kind, masked(value) if kind in self._masked else value, fraud, others)
                found.append((-fraud / (others + 1), others, text))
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


def open_scorer(
    path: PathLike, *, reasons: int = 3, mask: bool | Sequence[str] = False
) -> Scorer | EventScorer:
    """Load a saved `Boosted`, `LLGR` or `Logit` with its graph, to score accounts or events one at a time without Dask.

    Parameters
    ----------
    path
        The model's folder, such as `out/nightly/latest/model`, or one that a scorer of events saved.
    reasons
        The most reasons to give for a row. With 0 there are no reasons or shared values, which is faster.
    mask
        Show only the last characters of shared values: of all, or of the kinds that are listed. Those that
        the nightly config masks are always masked.

    Returns
    -------
    Scorer or EventScorer
        It keeps working if the folder is replaced, and goes on scoring with the model that it opened.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> sdcm.LLGR().fit(sdcm.prepare(data.nodes, data.edges, id="id", label="label")).save("model")
    >>> len(sdcm.open_scorer("model").score({"id": 200, "x0": 1.5, "x1": 0, "x2": 0}, edges=[3, 7]))
    1
    """
    whole(0).check("reasons", reasons)
    result = read_result(path)
    if isinstance(result, EventResult):
        return EventScorer(result, reasons, mask)
    yes_or_no(result.recipe, "A scorer")
    if result.classes is not None:
        raise InputError(
            f"There is no scorer for {MODEL_NAMES[result.manifest.model]}. Fit Boosted or LLGR, or score the full "
            "tables with `predict_proba`."
        )
    return Scorer(result, reasons, mask)
