"""Replay past nights, and judge each review list by the fraud labels that came later."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.files.parse.dates import as_date
from sdcm_dask.models.base import Model
from sdcm_dask.models.estimators import MODELS
from sdcm_dask.nightly.config import Config, advising_config_keys, read_config
from sdcm_dask.nightly.inputs import Inputs, inputs_as_of
from sdcm_dask.nightly.ranking import Ranking
from sdcm_dask.preparing.graph import Graph, checked_store
from sdcm_dask.runtime import files
from sdcm_dask.runtime.cluster import cluster
from sdcm_dask.runtime.formats.spreadsheet import write_csv
from sdcm_dask.runtime.progress import log
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.storage.contents import Contents
from sdcm_dask.runtime.storage.manifests import Format
from sdcm_dask.runtime.storage.publish import publishing
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.time.clock import DURATION, Moment, duration_days, moment_days

TABLE, _LISTS = "backtest.csv", "lists.parquet"
_FORMAT = Format("backtest", "backtest.json", 1)
_CONTENTS = Contents(_FORMAT.manifest, (TABLE, _LISTS))
_WITHOUT_GRAPH = {"llgr": "logit", "lcgr": "latent-class"}
_MOST_DATES = 1000


def backtest(
    config: files.PathLike | Mapping[str, object],
    *,
    start: Moment,
    end: Moment,
    every: str = "30d",
    out: files.PathLike | None = None,
) -> pd.DataFrame:
    """Fit as of several past dates, and count the accounts on each review list that were labelled as fraud later.

    Each date is fitted from a cold start, beside the same model without the graph. Nothing is gated or published.

    Parameters
    ----------
    config
        That of `run_nightly`. It needs `created` and `label_time`.
    start, end
        The first date, and the last that may be used.
    every
        The step between dates, in hours, days or weeks.
    out
        A folder for the table and the lists.

    Returns
    -------
    pandas.DataFrame
        A row for each date: `as_of`, the numbers `reviewed` and of `later_fraud`, and the list's `precision`, `recall`
        and `mean_probability`, which also come with `_without_graph`. `complete` says whether the labels reach
        `good_after` beyond the date, and `problem` why a date could not be fitted.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> shop = sdcm.datasets.retail_history(accounts=1000)
    >>> times = {"created": "signup_date", "label_time": "chargeback_date", "good_after": "60d"}
    >>> accounts = {"table": shop.accounts, "id": shop.id, "label": shop.label, **times}
    >>> links = {"card": {"table": shop.cards, "time": "seen_at", "ignore": ["unknown"]}}
    >>> config = {"out": "nightly", "linking": "values", "accounts": accounts, "links": links}
    >>> sdcm.backtest(config, start="2025-09-01", end="2025-10-01")["as_of"].tolist()
    ['2025-09-01', '2025-10-01']
    """
    settings, moments = read_config(config), _moments(start, end, every)
    if not (settings.times.created and settings.times.label_time):
        raise InputError(
            "A backtest needs to know when accounts were made and when their labels came. Set `created` and "
            "`label_time` in [accounts]."
        )
    notices = list(settings.notices)
    undated = [name for name in settings.links if name not in settings.times.links]
    if settings.edges is not None and not settings.times.edges:
        undated = [*undated, "edge"]
    if undated:
        notices.append(
            f"The {undated[0]} table has no `time`, so later links count too, which flatters the graph."
        )
    for notice in notices:
        warn(notice, InputWarning)
    with ExitStack() as stack:
        folder = None if out is None else stack.enter_context(publishing(files.resolve(out), _CONTENTS))
        with advising_config_keys([]):
            stack.enter_context(cluster(**settings.cluster))
        rows, lists = zip(*(_replay(settings, moment, notices) for moment in moments), strict=True)
        table = pd.DataFrame(rows)
        if table["problem"].notna().all():
            raise InputError(table["problem"].iloc[-1])
        table = table[[*table.columns.drop("problem"), "problem"]]
        if folder:
            write_csv(table, f"{folder}/{TABLE}")
            with files.writing(f"{folder}/{_LISTS}") as file:
                pd.concat([one for both in lists for one in both]).to_parquet(file, index=False)
            dates = table.astype(object).where(table.notna(), None).to_dict("records")
            _FORMAT.write(
                folder, {"dates": dates, "notices": list(dict.fromkeys(notices)), "config": settings.given}
            )
    return table


def _moments(start: Moment, end: Moment, every: str) -> list[float]:
    DURATION.check("--every (every=)", every)
    first = moment_days(start, "--from (start=)")
    last = moment_days(end, "--to (end=)")
    step = duration_days(every)
    if not step or not 0 <= last - first < _MOST_DATES * step:
        raise InputError(
            f"From {as_date(first)} to {as_date(last)} every {every} must give 1 to {_MOST_DATES:,} dates. Change "
            "--from, --to or --every (start=, end=, every=)."
        )
    return [first + k * step for k in range(int((last - first) / step + 1e-9) + 1)]


def _replay(config: Config, moment: float, notices: list[str]) -> tuple[dict[str, Any], list[pd.DataFrame]]:
    log.info("Replaying %s.", date := as_date(moment))
    tasks, lists = Tasks(), []
    row: dict[str, Any] = {"as_of": date, "problem": None}
    plain = MODELS[_WITHOUT_GRAPH.get(config.model._name, config.model._name)]()
    plain.set_params(
        **{name: value for name, value in config.model.get_params().items() if name in plain.get_params()}
    )
    try:
        with (
            Scratch(tasks, f"{config.out}/backtest") as scratch,
            advising_config_keys(notices, config.review.masked),
        ):
            inputs = inputs_as_of(tasks, config, moment, f"{scratch}/as-of")
            graphs = {
                "": inputs.prepare(inputs.link_pairs(f"{scratch}/edges"), None, f"{scratch}/graph"),
                "_without_graph": inputs.prepare_without_graph(f"{scratch}/alone"),
            }
            for (suffix, graph), model in zip(graphs.items(), (clone(config.model), plain), strict=True):
                listed, later = _review_list(tasks, inputs, graph, model, f"{scratch}/facts{suffix}")
                found = listed["later_fraud"]
                row |= {"reviewed": len(listed), "later_fraud": later, f"precision{suffix}": found.mean()}
                row[f"recall{suffix}"] = found.sum() / later if later else np.nan
                row[f"mean_probability{suffix}"] = listed["probability"].mean()
                lists.append(listed.assign(as_of=date, with_graph=not suffix))
    except InputError as error:
        log.warning("As of %s: %s", date, error)
        return {"as_of": date, "problem": str(error)}, []
    labels_until = min(inputs.last_label, moment_days(None, "now"))
    return row | {
        "complete": labels_until > moment + (duration_days(str(config.times.good_after)) or 0)
    }, lists


def _review_list(
    tasks: Tasks, inputs: Inputs, graph: Graph, model: Model, folder: str
) -> tuple[pd.DataFrame, int]:
    """The accounts to review, and how many of all the open accounts were labelled as fraud later."""
    store, result = checked_store(graph), model.fit(graph)._result
    ranking = Ranking(tasks, store, result, inputs.facts_by_block(tasks, store, folder))
    listed = ranking.accounts(inputs.config.review.size).select(
        ["id", "probability", "presumed", "later_fraud"]
    )
    return listed.rename_columns(
        [result.id, "probability", "presumed_good", "later_fraud"]
    ).to_pandas(), ranking.count("later_fraud")
