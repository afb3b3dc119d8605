"""Weighted edges between accounts that used the same device, card, address or anything else."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from sdcm_dask.annotations import Table
from sdcm_dask.errors import InputError
from sdcm_dask.findings import Findings
from sdcm_dask.graph.links.link_tables import READING_KEYS, LinkReading, LinkTable
from sdcm_dask.graph.links.pairs import MOST_KINDS, LinkKind, SharedValues, read_shared_values, write_edges
from sdcm_dask.rules import Rule, number, whole
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import find_parts
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.scratch import Scratch, require_shared
from sdcm_dask.runtime.storage.contents import Contents
from sdcm_dask.runtime.storage.manifests import Format
from sdcm_dask.runtime.storage.publish import publishing
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.settings import TABLE, read_settings
from sdcm_dask.wording import reading_kind

_FORMAT = Format("edge table", "_links.json", 1)  # Parquet readers skip names that start with an underscore.
LINKS_CONTENTS = Contents(_FORMAT.manifest, tables=("",), working=("_scratch",))

KIND_KEYS = {
    "table": TABLE.as_required(),
    **READING_KEYS,
    "weight": number(0).with_default(1.0),
    "cap": whole(2).with_default(50),
}


@dataclass(frozen=True)
class Links:
    """The edge table that `link_accounts` wrote. It can be passed wherever a path can.

    Attributes
    ----------
    path
        A Parquet folder with the columns `src`, `dst`, `weight` and `kinds`.
    n_edges
        The number of rows: one for each pair of linked accounts.
    kinds
        For each kind, counts of what was read and skipped: `rows`, `rows_without_id`, `blank_rows`,
        `shared_values`, `capped_values` and `capped_rows`. `most_shared` maps up to ten of the commonest
        values over the cap to their numbers of rows.

    Examples
    --------
    >>> import pandas as pd
    >>> import sdcm_dask as sdcm
    >>> devices = pd.DataFrame({"account": [1, 2, 3, 4], "device": ["a", "a", "a", "b"]})
    >>> links = sdcm.link_accounts({"device": devices}, id="account")
    >>> links.n_edges
    3
    >>> links.kinds["device"]["rows"], links.kinds["device"]["shared_values"]
    (4, 1)
    """

    path: str
    n_edges: int
    kinds: dict[str, dict[str, int | dict[str, int]]]
    _owner: Scratch | None = field(default=None, repr=False, compare=False)
    _version: str | None = field(default=None, repr=False, compare=False)

    def __fspath__(self) -> str:
        if self._version is None or self._version == _written_version(self.path):
            return self.path
        raise InputError(
            f"The links at {self.path} are gone, or were replaced. Link the accounts again, or give that path "
            "to read what is there now."
        )


def link_accounts(
    links: Mapping[str, Table | Mapping[str, object]], *, id: str, path: files.PathLike | None = None
) -> Links:
    """Link the accounts that share a value, out of core. Pass the result to `prepare` with `weight="weight"`.

    A value that n accounts share adds `weight / log2(n)` to the edge between each two of them. Blanks, and
    values with more than `cap` accounts, are skipped with an `InputWarning`.

    Parameters
    ----------
    links
        For each kind of value, such as "device", a table of accounts and the values that they used: a file,
        a folder or a frame. Or a dict with the `table` and any of `id` and `value` (its columns), `weight`
        (default 1), `cap` (default 50), `ignore` (values to treat as blank), `keep` (values that only look like
        placeholders) and `separator` (what parts several values in a cell).
    id
        The column that names the account, in each table that does not set its own.
    path
        Where the edges go: any fsspec path that the workers share. Without it they are deleted when the
        result is.

    Returns
    -------
    Links
        The edge table on disk, with counts of what was read and skipped.

    Examples
    --------
    >>> import pandas as pd
    >>> import sdcm_dask as sdcm
    >>> devices = pd.DataFrame({"account": [1, 2, 3], "device": ["a", "a", "b"]})
    >>> cards = pd.DataFrame({"account": [1, 2, 3, 4], "card": ["x", "x", "y", "y"]})
    >>> links = sdcm.link_accounts({"device": devices, "card": {"table": cards, "weight": 2}}, id="account")
    >>> pd.read_parquet(links.path)
       src  dst  weight        kinds
    0    1    2     3.0  card+device
    1    3    4     2.0         card
    """
    findings = Findings()
    kinds = [
        LinkKind(
            name, LinkTable(given["table"], LinkReading().with_settings(given)), given["weight"], given["cap"]
        )
        for name, given in read_kinds(links, id, findings).items()
    ]
    findings.stop_if_refused()
    tasks = Tasks()
    owner = Scratch(tasks) if path is None else None
    target = f"{owner.path}/edges" if owner else files.resolve(path or "")
    with publishing(target, LINKS_CONTENTS) as folder:
        edges, report = _write_links(tasks, kinds, folder, findings)
    findings.warn()
    return Links(files.pinned(target), edges, report, owner, _written_version(target))


def read_kinds(
    links: Any, id: str, findings: Findings, keys: Mapping[str, Rule] = KIND_KEYS
) -> dict[str, dict[str, Any]]:
    """Check the settings of each kind of link, and return them sorted by name. Errors go into `findings`."""
    if not isinstance(links, Mapping) or not 0 < len(links) <= MOST_KINDS:
        findings.refuse(
            f"links must name 1 to {MOST_KINDS} kinds, each with its table: {{'device': 'devices.csv'}}."
        )
        return {}
    kinds = {}
    for name, given in links.items():
        if name in keys:
            findings.refuse(
                f"[links] has the key {name!r}. It belongs under each kind, such as [links.device]."
            )
            continue
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w -]*", name):
            findings.refuse(f"[links] has the kind {name!r}. Name it with letters, digits, spaces, _ and -.")
            continue
        section = given if isinstance(given, Mapping) else {"table": given}
        settings = read_settings(section, keys, f"[links.{name}]", findings)
        settings["id"] = settings["id"] or id
        kinds[name] = settings
    return dict(sorted(kinds.items()))


def _written_version(path: str) -> str | None:
    return files.version(f"{path}/{_FORMAT.manifest}")


def _write_links(
    tasks: Tasks, kinds: list[LinkKind], folder: str, findings: Findings
) -> tuple[int, dict[str, Any]]:
    scratch = f"{folder}/_scratch"
    require_shared(tasks, scratch)
    found: list[SharedValues] = []
    with Progress("Linking", total=len(kinds) + 1, every_step=True) as progress:
        for k, kind in enumerate(kinds):
            progress.step(f"reading the {kind.name} table")
            with findings.collecting(), reading_kind(kind.name):
                found.append(read_shared_values(tasks, kind, f"{scratch}/{k}", findings))
        findings.stop_if_refused()
        progress.step("writing edges")
        id_type = pa.string() if any(shared.counts["text_ids"] for shared in found) else pa.int64()
        edges = write_edges(tasks, kinds, [shared.groups for shared in found], id_type, scratch, folder)
    files.remove(scratch)
    report = {kind.name: shared.report() for kind, shared in zip(kinds, found, strict=True)}
    _FORMAT.write(folder, {"edges": edges, "blocks": len(find_parts(folder)), "kinds": report})
    return edges, report
