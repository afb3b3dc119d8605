"""Read the nightly job's config, fill in its defaults, and report all its errors in one message."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from sdcm_dask.errors import InputError
from sdcm_dask.linking.accounts import read_kinds
from sdcm_dask.models.base import Model
from sdcm_dask.models.estimators import MODELS
from sdcm_dask.nightly.gate import Gate
from sdcm_dask.nightly.review import REVIEW_COLUMNS
from sdcm_dask.rules import CELL, FLAG, SHARE, TEXT, Rule, number, one_of, whole
from sdcm_dask.runtime import files
from sdcm_dask.tables.audit import Findings
from sdcm_dask.tables.columns import fold
from sdcm_dask.tables.options import OPTIONS, REQUIRED
from sdcm_dask.tables.settings import PATH, SECTION, TABLE, is_path, read_settings

TOP_KEYS = {
    "out": PATH.as_required(),
    "keep": whole(1).with_default(7),
    "seed": whole(0).with_default(0),
    "accounts": SECTION.as_required(),
    **dict.fromkeys(("links", "edges", "model", "review", "gate", "cluster"), SECTION),
}


def _table_keys(section: str) -> dict[str, Rule]:
    """A section's `table`, and the options of `prepare` that belong to it."""
    keys = {"table": TABLE} | {name: one.rule for name, one in OPTIONS.items() if one.section == section}
    return {name: rule.as_required() if name in ("table", *REQUIRED) else rule for name, rule in keys.items()}


SECTION_KEYS = {
    "accounts": _table_keys("accounts"),
    "edges": _table_keys("edges"),
    "review": {"size": whole(1, 100_000).with_default(200), "reasons": whole(1).with_default(3)},
    "gate": {
        "require_convergence": FLAG.with_default(True),
        "folds": whole(2).with_default(5),
        "min_roc_auc": SHARE.with_default(0.65),
        "max_roc_auc_drop": SHARE.with_default(0.1),
        "max_shrink": SHARE.with_default(0.1),
        "max_growth": number(0).with_default(0.5),
    },
    "cluster": {
        "workers": whole(1),
        "memory_limit": Rule(lambda value: isinstance(value, str | int), 'a size such as "4GB"'),
        "scheduler": TEXT,
    },
}
KEY_LOCATIONS = {
    key: f"in [{name}]" for name, keys in reversed(SECTION_KEYS.items()) for key in keys
} | dict.fromkeys(("out", "keep", "seed"), "at the top, before any section")


@dataclass(frozen=True)
class Config:
    """A checked config, with defaults filled in and paths that mean the same in every process."""

    out: str
    keep: int
    seed: int
    accounts: Any
    links: dict[str, dict[str, Any]]
    """For `link_accounts`; empty if there is a ready table of `edges`."""
    edges: Any
    options: dict[str, Any]
    """For `prepare`."""
    model: Model
    review: dict[str, int]
    gate: Gate
    cluster: dict[str, Any]
    given: dict[str, Any]
    """What the user wrote, for the record."""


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
    kinds = [] if top["links"] is None else read_kinds(top["links"], accounts.get("id", ""), findings)
    model = _build_model(top["model"] or {}, top["seed"], findings)
    if (top["links"] is None) == (top["edges"] is None):
        findings.refuse("The config needs either [links.KIND] sections or one [edges] section, and not both.")
    if "scheduler" in cluster and len(cluster) > 1:
        findings.refuse("[cluster] joins a running `scheduler`, so leave out `workers` and `memory_limit`.")
    if fold(accounts.get("id", "")) in REVIEW_COLUMNS:
        findings.refuse(f"[accounts] has id = {accounts['id']!r}, a column of the review list. Rename it.")
    findings.stop_if_refused()

    links = {kind.name: kind._replace(table=_resolve_paths(kind.table, base))._asdict() for kind in kinds}
    return Config(
        out=_resolve_paths(top["out"], base),
        keep=top["keep"],
        seed=top["seed"],
        accounts=_resolve_paths(accounts.pop("table"), base),
        links={name: {key: v for key, v in kind.items() if key != "name"} for name, kind in links.items()},
        edges=_resolve_paths(edges.pop("table", None), base),
        options=accounts | ({"src": "src", "dst": "dst", "weight": "weight"} if links else edges),
        model=model,
        review=review,
        gate=Gate(**gate),
        cluster=cluster,
        given=_json_value(given),
    )


def _build_model(given: Mapping[str, Any], seed: int, findings: Findings) -> Any:
    """Build the estimator that `[model]` describes. Errors go into `findings`."""
    name = one_of(*MODELS).with_default("llgr")
    chosen = given.get("name", name.default)
    if not name.accepts(chosen):
        findings.refuse(f"[model] has name = {chosen!r}, which must be {name.wanted}.")
        return None
    parameters = MODELS[chosen]().get_params()
    keys = {"name": name} | {key: CELL for key in parameters if key != "seed"}
    keys |= {"kind_weights": SECTION} if "kind_weights" in keys else {}
    locations = {
        key: f"with name = {other!r}" for other, kind in MODELS.items() for key in kind().get_params()
    }
    settings = read_settings(given, keys, "[model]", findings, locations | KEY_LOCATIONS) | {"seed": seed}
    model = MODELS[chosen](**{key: settings[key] for key in parameters if settings[key] is not None})
    try:
        model._spec()
    except InputError as error:
        findings.refuse("[model]: " + re.sub(r"--[\w-]+ \((\w+)=\)|--(\w+)", r"`\1\2`", str(error)))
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
