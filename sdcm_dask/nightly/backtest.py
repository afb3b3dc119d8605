"""Replay past nights, and judge each review list by the fraud labels that came later."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.base import clone

from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.files.column_names import ARRIVED, ID, LABEL, TIME
from sdcm_dask.findings import Findings
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.models.base import Model
from sdcm_dask.models.estimators import MODELS
from sdcm_dask.nightly.config import Config, advising_config_keys, read_config
from sdcm_dask.nightly.inputs import Inputs, inputs_as_of, night_moment
from sdcm_dask.nightly.ranking import Ranking
from sdcm_dask.nightly.stakes import read_amounts
from sdcm_dask.options import split_options
from sdcm_dask.preparing.event_table import arrival_times, read_event_table
from sdcm_dask.preparing.graph import Graph, checked_store
from sdcm_dask.preparing.plan import Plan
from sdcm_dask.runtime import files
from sdcm_dask.runtime.cluster import cluster
from sdcm_dask.runtime.formats.parquet import read_parquet, write_parquet
from sdcm_dask.runtime.formats.spreadsheet import write_csv
from sdcm_dask.runtime.progress import log
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.storage.contents import Contents
from sdcm_dask.runtime.storage.manifests import Format
from sdcm_dask.runtime.storage.publish import publishing
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.time.clock import DURATION, Clock, Moment, moment_days
from sdcm_dask.tables.time.records import Timing

TABLE, _LISTS = "backtest.csv", "lists.parquet"
_FORMAT = Format("backtest", "backtest.json", 1)
_CONTENTS = Contents(_FORMAT.manifest, (TABLE, _LISTS))
_WITHOUT_GRAPH = {"llgr": "logit", "lcgr": "latent-class"}
_MOST_DATES = 1000
_ALONE = "_without_graph"
_MOST_OFF = 1.5  # The factor by which a list's mean probability may miss its share of fraud.


def backtest(
    config: files.PathLike | Mapping[str, object],
    *,
    start: Moment | float,
    end: Moment | float,
    every: str | float = "30d",
    out: files.PathLike | None = None,
) -> pd.DataFrame:
    """Fit as of several past dates, and count the accounts on each review list that were labelled as fraud later.

    Each date is fitted from a cold start, beside the same model without the graph. Nothing is gated or published.

    Parameters
    ----------
    config
        That of `run_nightly`. It needs `created` or `time`, and `label_time` or `label_delay`.
    start, end
        The first date, and the last that may be used.
    every
        The step between dates, in hours, days or weeks; or a number, if the times are plain numbers.
    out
        A folder for the table and the lists.

    Returns
    -------
    pandas.DataFrame
        A row for each date: `as_of`, and the numbers `reviewed` and of `later_fraud`. Then the list's `precision`,
        `recall`, `mean_probability`, `calibration` and whether it is `miscalibrated`; the `average_precision` and
        `roc_auc` over all open rows; and with an amount, `money_caught`, `money_recall` and `money_at_stake`. Each
        figure of a model also comes with `_without_graph`. `complete` says whether the labels reach `good_after` beyond
        the date, and `problem` why a date could not be fitted.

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
    settings, (clock, moments) = read_config(config), _moments(start, end, every)
    times = settings.times
    if not ((times.created or times.time) and (times.label_time or "label_delay" in settings.options)):
        raise InputError(
            "A backtest needs to know when accounts were made and when their labels came. Set `created` and "
            "`label_time` in [accounts]; for events, `time` and either `label_time` or `label_delay`."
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
            scratch = stack.enter_context(Scratch(Tasks(), f"{settings.out}/backtest"))
            later = _later_events(Tasks(), settings, scratch) if times.time else None
        rows, lists = zip(
            *(_replay(settings, clock, moment, later, notices) for moment in moments), strict=True
        )
        table = pd.DataFrame(rows)
        if table["problem"].notna().all():
            raise InputError(table["problem"].iloc[-1])
        names = [
            name + suffix
            for name in table.columns.drop("problem")
            if _ALONE not in name
            for suffix in ("", _ALONE)
        ]
        table = table[[*(name for name in names if name in table), "problem"]]
        if folder:
            write_csv(table, f"{folder}/{TABLE}")
            with files.writing(f"{folder}/{_LISTS}") as file:
                pd.concat([one for both in lists for one in both]).to_parquet(file, index=False)
            dates = table.astype(object).where(table.notna(), None).to_dict("records")
            _FORMAT.write(
                folder, {"dates": dates, "notices": list(dict.fromkeys(notices)), "config": settings.given}
            )
    return table


def _moments(start: Moment | float, end: Moment | float, every: str | float) -> tuple[Clock, list[float]]:
    clock, first = night_moment(start, "--from (start=)")
    last = clock.moment(end, "--to (end=)")
    if clock.dated:
        DURATION.check("--every (every=)", every)
    step = clock.duration(every, "--every (every=)")
    if not step or not 0 <= last - first < _MOST_DATES * step:
        raise InputError(
            f"From {clock.text(first)} to {clock.text(last)} every {every} must give 1 to "
            f"{_MOST_DATES:,} dates. Change "
            "--from, --to or --every (start=, end=, every=)."
        )
    return clock, [first + k * step for k in range(int((last - first) / step + 1e-9) + 1)]


class _LaterEvents(NamedTuple):
    """Files with each event's id and whether it is `later_fraud`, and the time until which labels are known."""

    facts: list[str]
    last_label: float


def _later_events(tasks: Tasks, config: Config, folder: str) -> _LaterEvents:
    """The labels of the whole table, of which a date's graph has only those that had arrived."""
    events = read_event_table(
        tasks, config.accounts, Plan(*split_options(config.options)), folder, Findings()
    )
    paths = [part.path for part in events.checked.node_parts]
    return _LaterEvents(
        [f"{path}-facts" for path in paths],
        max(tasks.run("later-labels", _write_facts, paths, timing=events.timing)),
    )


def _write_facts(path: str, timing: Timing) -> float:
    table = read_parquet(path, [ID, LABEL, TIME, ARRIVED])
    write_parquet(pa.table({ID: table[ID], "later_fraud": table[LABEL].to_numpy() == 1}), f"{path}-facts")
    return float(np.nanmax(arrival_times(table, timing, timing.wait), initial=-np.inf))


def _replay(
    config: Config, clock: Clock, moment: float, later: _LaterEvents | None, notices: list[str]
) -> tuple[dict[str, Any], list[pd.DataFrame]]:
    log.info("Replaying %s.", date := clock.text(moment))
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
            inputs = inputs_as_of(tasks, config, clock, moment, f"{scratch}/as-of")
            inputs = replace(inputs, **later._asdict()) if later else inputs
            graphs = {
                "": inputs.prepare(inputs.link_pairs(f"{scratch}/edges"), None, f"{scratch}/graph"),
                _ALONE: inputs.prepare_without_graph(f"{scratch}/alone"),
            }
            for (suffix, graph), model in zip(graphs.items(), (clone(config.model), plain), strict=True):
                chosen, outcomes = _review_list(tasks, inputs, graph, model, f"{scratch}/facts{suffix}")
                fraud = outcomes[outcomes["later_fraud"]]
                row |= {"reviewed": len(chosen), "later_fraud": len(fraud)}
                if "stake" in fraud:
                    row["money_at_stake"] = fraud["stake"].sum()
                row |= {name + suffix: value for name, value in _judge(chosen, outcomes).items()}
                lists.append(
                    chosen.drop(columns="stake", errors="ignore").assign(as_of=date, with_graph=not suffix)
                )
            timing = checked_store(graphs[""]).recipe.timing
            labels_until = min(inputs.last_label, moment_days(None, "now") if clock.dated else np.inf)
            wait = (timing.mature_age if later else timing.good_after or 0) if timing else 0
            row["complete"] = labels_until > moment + wait
            if row["miscalibrated"]:
                warn(_miscalibration(row, lists[0]), InputWarning)
    except InputError as error:
        log.warning("As of %s: %s", date, error)
        return {"as_of": date, "problem": str(error)}, []
    return row, lists


def _review_list(
    tasks: Tasks, inputs: Inputs, graph: Graph, model: Model, folder: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to review, and what became of all the open ones."""
    store, result = checked_store(graph), model.fit(graph)._result
    amounts = read_amounts(tasks, inputs.config, store, f"{folder}-amounts")
    ranking = Ranking(tasks, store, result, inputs.facts_by_block(tasks, store, folder), amounts)
    rows = ranking.accounts(inputs.config.review.size).to_pandas()
    rows = rows.filter(["id", "probability", "presumed", "later_fraud", "amount", "stake"])
    return rows.rename(columns={"id": result.id, "presumed": "presumed_good"}), ranking.outcomes()


def _judge(chosen: pd.DataFrame, outcomes: pd.DataFrame) -> dict[str, Any]:
    """`calibration` is the list's mean probability over its share of later fraud."""
    found, fraud = chosen["later_fraud"], outcomes[outcomes["later_fraud"]]
    expected, judged = (
        chosen["probability"].sum(),
        [outcomes[name].to_numpy() for name in ("later_fraud", "weight", "probability")],
    )
    ranked = LOGISTIC.metrics(*judged) if len(outcomes) else {}
    figures = {
        "precision": found.mean(),
        "recall": found.sum() / len(fraud) if len(fraud) else np.nan,
        "mean_probability": chosen["probability"].mean(),
        "calibration": expected / found.sum() if found.any() else np.nan,
        "miscalibrated": bool(max(expected, found.sum()) > _MOST_OFF * max(min(expected, found.sum()), 1)),
        **{name: ranked.get(name) or np.nan for name in ("average_precision", "roc_auc")},
    }
    if "stake" in chosen:
        caught, at_stake = chosen["stake"][found].sum(), fraud["stake"].sum()
        figures |= {"money_caught": caught, "money_recall": caught / at_stake if at_stake else np.nan}
    return figures


def _miscalibration(row: dict[str, Any], chosen: pd.DataFrame) -> str:
    causes = [] if row["complete"] else ["Some of its labels are still to come."]
    if presumed := int(chosen["presumed_good"].sum()):
        causes.append(
            f"Of its rows, {presumed:,} were presumed good, and so were too old for most labels to come."
        )
    said = (
        f"As of {row['as_of']}, the review list's mean probability is {row['mean_probability']:.3f}, and its share of "
        f"later fraud is {row['precision']:.3f}. That is off by more than a factor of {_MOST_OFF}, so use its order "
        "and not its probabilities."
    )
    return " ".join([said, *causes])
