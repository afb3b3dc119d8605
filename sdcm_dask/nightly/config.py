"""Read the nightly job's config, fill in its defaults, and report all its errors in one message."""

import os
import tomllib
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from sdcm_dask.errors import ConvergenceWarning, InputError, InputWarning, warn
from sdcm_dask.files.column_names import caseless
from sdcm_dask.findings import Findings
from sdcm_dask.graph.links.accounts import KIND_KEYS, read_kinds
from sdcm_dask.graph.links.link_tables import READING_KEYS
from sdcm_dask.models.base import Model
from sdcm_dask.models.estimators import MODELS
from sdcm_dask.nightly.gate import Gate
from sdcm_dask.nightly.review import PRESUMED, REVIEW_COLUMNS, SHARED, ReviewSettings
from sdcm_dask.options import OPTIONS, REQUIRED, TableOptions
from sdcm_dask.preparing.event_summaries import EventSource, event_sources
from sdcm_dask.rules import CELL, FLAG, SHARE, SPAN, TEXT, Rule, number, one_of, whole
from sdcm_dask.runtime import files
from sdcm_dask.tables.settings import PATH, SECTION, TABLE, is_path, read_settings
from sdcm_dask.tables.time.clock import DURATION
from sdcm_dask.tables.time.times import RowTimes
from sdcm_dask.wording import Audience, addressing, listed

TOP_KEYS = {
    "out": PATH.as_required(),
    "keep": whole(1).with_default(7),
    "seed": whole(0).with_default(0),
    "linking": one_of("pairs", "values").with_default("pairs"),
    "accounts": SECTION.as_required(),
    **dict.fromkeys(("links", "edges", "events", "model", "review", "gate", "cluster"), SECTION),
}


_MODELS = {name: MODELS[name] for name in ("logit", "latent-class", "llgr", "lcgr", "boosted")}
"""Those that rank risk."""


def _table_keys(section: str) -> dict[str, Rule]:
    """A section's `table`, and the options of `prepare` that belong to it."""
    keys = {"table": TABLE} | {name: one.rule for name, one in OPTIONS.items() if one.section == section}
    return {name: rule.as_required() if name in ("table", *REQUIRED) else rule for name, rule in keys.items()}


_ROW_TIME_KEYS = {"time": TEXT, "max_age": DURATION}
LINK_KEYS = KIND_KEYS | _ROW_TIME_KEYS | {"fold": FLAG}
SECTION_KEYS = {
    "accounts": _table_keys("accounts"),
    "edges": _table_keys("edges") | _ROW_TIME_KEYS,
    "review": {
        "size": whole(1, 100_000).with_default(200),
        "reasons": whole(1).with_default(3),
        "mask": Rule(
            lambda value: isinstance(value, bool | list | tuple), "true, or a list of kinds"
        ).with_default(False),
        "amount": TEXT,
        "reviewed": TABLE,
    },
    "gate": {
        "require_convergence": FLAG.with_default(True),
        "folds": whole(2).with_default(5),
        "min_roc_auc": SHARE.with_default(0.65),
        "max_roc_auc_drop": SHARE.with_default(0.1),
        "max_shrink": SHARE.with_default(0.1),
        "max_growth": number(0).with_default(0.5),
        "max_blank_links": SHARE.with_default(0.95),
        "max_lost_columns": whole(0).with_default(0),
        "max_scale_change": number(1).with_default(10),
        "max_feature_roc_auc": SHARE.with_default(0.98),
        "max_given_away": SHARE.with_default(0.4),
        "max_new_scale_change": number(1).with_default(30),
        "max_lost_links": SHARE.with_default(0.5),
        "max_silence": SPAN,
        "max_score_shift": SHARE.with_default(0.4),
        "min_review": whole(0).with_default(1),
    },
    "cluster": {
        "workers": whole(1),
        "memory_limit": Rule(lambda value: isinstance(value, str | int), 'a size such as "4GB"'),
        "scheduler": TEXT,
    },
}
KEY_LOCATIONS = (
    {key: f"in [{name}]" for name, keys in reversed(SECTION_KEYS.items()) for key in keys}
    | dict.fromkeys(("out", "keep", "seed", "linking"), "at the top, before any section")
    | {"base_rate": "in [model]"}
)


@dataclass(frozen=True)
class Times:
    """The keys about time: those of [accounts], and each other table's column of times."""

    time: str | None
    created: str | None
    label_time: str | None
    good_after: str | float | None
    links: dict[str, RowTimes]
    edges: RowTimes | None
    events: bool
    """Whether there are tables of events to summarise."""

    def __bool__(self) -> bool:
        return bool(self.time or self.created or self.label_time or self.links or self.edges or self.events)


@dataclass(frozen=True)
class Config:
    """A checked config, with defaults filled in and paths that mean the same in every process."""

    out: str
    keep: int
    seed: int
    accounts: Any
    links: dict[str, dict[str, Any]]
    """For `link_accounts` if accounts are linked in `pairs`, and else for `prepare`."""
    pairs: bool
    times: Times
    edges: Any
    events: dict[str, EventSource]
    options: dict[str, Any]
    """For `prepare`."""
    model: Model
    review: ReviewSettings
    gate: Gate
    cluster: dict[str, Any]
    given: dict[str, Any]
    """What the user wrote, for the record."""
    notices: list[str]


def read_config(config: files.PathLike | Mapping[str, Any]) -> Config:
    """Read and check a TOML file or a dict.

    Relative paths start at the file's folder or, for a dict, at the working directory.
    """
    if isinstance(config, Mapping):
        return _check(config, os.getcwd())
    if not is_path(config):
        raise InputError(f"The config is a {type(config).__name__}. Give the path of a TOML file, or a dict.")
    path = files.resolve(config)
    try:
        with files.reading(path) as file:
            given = tomllib.loads(file.read().decode("utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"The config {path} cannot be read ({error.strerror or error}). Check the path."
        ) from None
    except ValueError as error:
        raise InputError(f"The config {path} is not TOML in UTF-8: {error}. Mend it there.") from None
    try:
        return _check(given, os.path.dirname(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check(given: Mapping[str, Any], base: str) -> Config:
    findings = Findings()
    top = read_settings(given, TOP_KEYS, "The config", findings, KEY_LOCATIONS)

    def section(name: str) -> dict[str, Any]:
        if top[name] is None and "table" in SECTION_KEYS[name]:
            return {}
        settings = read_settings(top[name] or {}, SECTION_KEYS[name], f"[{name}]", findings, KEY_LOCATIONS)
        return {key: value for key, value in settings.items() if value is not None}

    accounts, edges, review, gate, cluster = map(section, ("accounts", "edges", "review", "gate", "cluster"))
    kinds = (
        {} if top["links"] is None else read_kinds(top["links"], accounts.get("id", ""), findings, LINK_KEYS)
    )
    model = _build_model(top["model"] or {}, top["seed"], findings)
    pairs = top["linking"] == "pairs" and bool(kinds)
    events: dict[str, EventSource] = {}
    with findings.collecting():
        events = event_sources(top["events"])
    times = _read_times(accounts, edges, kinds, bool(events), findings)
    is_linked = top["links"] or top["edges"] or accounts.get("link_columns") or times.time
    if not is_linked or (pairs and top["edges"]):
        findings.refuse(
            "The config needs either [links.KIND] sections or one [edges] section, and not both unless "
            'linking = "values". Or name the shared values in `link_columns` in [accounts].'
        )
    if pairs and accounts.get("link_columns"):
        findings.refuse(
            '[accounts] has `link_columns` beside [links.KIND], which needs linking = "values" at the top.'
        )
    if times.time and (top["links"] or top["edges"] or top["events"]):
        findings.refuse(
            "[accounts] has `time`, so its rows are events, which are linked by `link_columns` alone. Leave out "
            "[links], [edges] and [events] or, if the rows are accounts, give their time as `created`."
        )
    if isinstance(silence := gate.get("max_silence"), str) and not DURATION.accepts(silence):
        findings.refuse(f"[gate] has max_silence = {silence!r}, which must be {DURATION.wanted}.")
    if "folds" in (top["gate"] or {}) and (times.time or times.created):
        findings.notice(
            "With times, the latest mature rows are held out, so `folds` in [gate] matters only if those are too few."
        )
    if "scheduler" in cluster and len(cluster) > 1:
        findings.refuse("[cluster] joins a running `scheduler`, so leave out `workers` and `memory_limit`.")
    taken = list(REVIEW_COLUMNS)
    if times.good_after is not None:
        taken.append(PRESUMED)
    if kinds and not pairs:
        taken.append(SHARED)
    if caseless(accounts.get("id", "")) in taken:
        findings.refuse(f"[accounts] has id = {accounts['id']!r}, a column of the review list. Rename it.")
    named = [*kinds, *TableOptions(link_columns=accounts.get("link_columns", ())).link_columns]
    masked = named if review["mask"] is True else list(review["mask"] or ())
    masked = [next((kind for kind in named if name in kind.split("+")), name) for name in masked]
    if unknown := [name for name in masked if name not in named]:
        findings.refuse(
            f"[review] has {listed(unknown)} in `mask`, and the kinds of link are {listed(named, 20)}."
        )
    if folded := [name for name, kind in kinds.items() if kind.pop("fold") and pairs]:
        findings.refuse(f'[links.{folded[0]}] has `fold`, which needs linking = "values" at the top.')
    findings.stop_if_refused()

    for kind in kinds.values():
        kind["ignore"] = [*(kind["ignore"] or ()), *accounts.get("na_values", ())]
    if kinds and not pairs:
        kinds = _as_values(kinds, top["links"], model, findings)
        findings.stop_if_refused()
    if times.created and times.good_after is not None and model.get_params().get("calibrate", False) is None:
        model.set_params(calibrate=True)  # Accounts that are presumed good need held-out probabilities.
    return Config(
        out=_resolve_paths(top["out"], base),
        keep=top["keep"],
        seed=top["seed"],
        accounts=_resolve_paths(accounts.pop("table"), base),
        links={name: kind | {"table": _resolve_paths(kind["table"], base)} for name, kind in kinds.items()},
        pairs=pairs,
        times=times,
        edges=_resolve_paths(edges.pop("table", None), base),
        events={name: one._replace(table=_resolve_paths(one.table, base)) for name, one in events.items()},
        options=accounts | ({"src": "src", "dst": "dst", "weight": "weight"} if pairs else edges),
        model=model,
        review=ReviewSettings(
            review["size"],
            review["reasons"],
            masked,
            review.get("amount"),
            _resolve_paths(review.get("reviewed"), base),
        ),
        gate=Gate(**gate, rows="events" if times.time else "accounts"),
        cluster=cluster,
        given=_json_value(given),
        notices=findings.audit.notices,
    )


def _read_times(
    accounts: dict[str, Any],
    edges: dict[str, Any],
    kinds: dict[str, dict[str, Any]],
    events: bool,
    findings: Findings,
) -> Times:
    """Take the keys about time out of the sections of links and edges."""

    def row_times(section: dict[str, Any], where: str) -> RowTimes | None:
        column = section.pop("time", None)
        max_age = section.pop("max_age", None)
        if max_age is not None and not column:
            findings.refuse(f"{where} has `max_age`, which needs the column of times in `time`.")
        return RowTimes(column, max_age) if column else None

    times = Times(
        accounts.get("time"),
        accounts.get("created"),
        accounts.get("label_time"),
        accounts.get("good_after"),
        {name: rows for name, kind in kinds.items() if (rows := row_times(kind, f"[links.{name}]"))},
        row_times(edges, "[edges]"),
        events,
    )
    if times.time and times.created:
        findings.refuse(
            "[accounts] has both `time`, which is for events, and `created`, which is for accounts. Keep one."
        )
    for key in accounts.keys() & {"good_after", "label_delay"}:
        if not DURATION.accepts(accounts[key]) and (isinstance(accounts[key], str) or not times.time):
            findings.refuse(f"[accounts] has {key} = {accounts[key]!r}, which must be {DURATION.wanted}.")
        if not (times.created or times.time):
            findings.refuse(
                f"[accounts] has `{key}`, which needs the column of sign-up times in `created`, or the events' `time`."
            )
    if edges and (times.edges or times.created) and not {"src", "dst"} <= edges.keys():
        findings.refuse("With times, [edges] must name its two columns of accounts in `src` and `dst`.")
    used = [accounts.get(key) for key in ("id", "label", "sample_weight", "cluster")]
    used += [name for key in ("features", "categorical") for name in np.atleast_1d(accounts.get(key, []))]
    for column in filter(None, (times.time, times.created, times.label_time)):
        if caseless(column) in [caseless(str(name)) for name in used if name]:
            findings.refuse(
                f"[accounts] has {column!r} as a time, so it cannot be a feature or anything else too."
            )
    return times


def _as_values(
    kinds: dict[str, dict[str, Any]], given: Mapping[str, Any], model: Model, findings: Findings
) -> dict[str, dict[str, Any]]:
    """The kinds as `prepare` takes them. Their weights become the model's, if it takes any."""
    sections: dict[str, Mapping] = {
        name: given[name] if isinstance(given[name], Mapping) else {} for name in kinds
    }
    weights = {name: kinds[name]["weight"] for name, section in sections.items() if "weight" in section}
    if capped := [name for name, section in sections.items() if "cap" in section]:
        findings.notice(
            f'With linking = "values" no value is skipped, so the `cap` of {listed(capped)} was not used.'
        )
    if weights and "kind_weights" not in model.get_params():
        findings.notice(f"This model takes no weights, so the `weight` of {listed(weights)} was not used.")
    elif weights and model.get_params()["kind_weights"] is not None:
        findings.refuse(
            "Give the kinds' weights either as `weight` in [links.KIND], or as `kind_weights` in [model]."
        )
    elif weights:
        model.set_params(kind_weights=weights)
    return {
        name: {key: kind[key] for key in ("table", *READING_KEYS)} | {"fold": sections[name].get("fold")}
        for name, kind in kinds.items()
    }


def _build_model(given: Mapping[str, Any], seed: int, findings: Findings) -> Any:
    """Build the estimator that `[model]` describes. Errors go into `findings`."""
    name = one_of(*_MODELS).with_default("llgr")
    chosen = given.get("name", name.default)
    if not name.accepts(chosen):
        findings.refuse(f"[model] has name = {chosen!r}, which must be {name.wanted}.")
        return None
    parameters = MODELS[chosen]().get_params()
    keys = {"name": name} | {key: CELL for key in parameters if key != "seed"}
    keys |= {"kind_weights": SECTION} if "kind_weights" in keys else {}
    locations = {
        key: f"with name = {other!r}" for other, kind in _MODELS.items() for key in kind().get_params()
    }
    settings = read_settings(given, keys, "[model]", findings, locations | KEY_LOCATIONS) | {"seed": seed}
    model = MODELS[chosen](**{key: settings[key] for key in parameters if settings[key] is not None})
    try:
        with addressing(Audience(config_keys=dict.fromkeys(parameters, ""))):
            model._spec()
    except InputError as error:
        findings.refuse(f"[model]: {error}")
    return model


def _resolve_paths(table: Any, base: str) -> Any:
    """Resolve a path, or a list of paths, against the folder `base`. Return a frame as it is."""
    if isinstance(table, list | tuple):
        return [_resolve_paths(path, base) for path in table]
    if not is_path(table):
        return table
    path = os.path.expanduser(table)
    return files.resolve(os.path.join(base, path) if files.is_local(path) else path)


def _json_value(value: Any) -> Any:
    """Convert a setting to a value that JSON can hold. A frame is recorded by its type's name."""
    if isinstance(value, Mapping):
        return {str(key): _json_value(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(inner) for inner in value]
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if abs(float(value)) < float("inf") else str(value)
    return os.fspath(value) if is_path(value) else f"<{type(value).__name__}>"


@contextmanager
def advising_config_keys(notices: list[str], masked_kinds: Collection[str] = ()) -> Iterator[None]:
    """Word the block's messages for the reader of a config, and add the warnings about input to `notices`."""
    keys = {key: "in [model]" for model in _MODELS.values() for key in model().get_params()} | KEY_LOCATIONS
    audience = Audience(frozenset(masked_kinds), config_keys=keys)
    try:
        with addressing(audience), warnings.catch_warnings(record=True) as caught:
            for category in (InputWarning, ConvergenceWarning):
                warnings.simplefilter("always", category)
            yield
    finally:
        for one in caught:
            warn(str(one.message), one.category)
            if one.category is InputWarning:
                notices.append(str(one.message))
