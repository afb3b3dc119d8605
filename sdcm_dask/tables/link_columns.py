"""The columns of a table that hold values which its rows share, such as cards and devices."""

import re
from collections.abc import Collection

from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.options import TableOptions
from sdcm_dask.tables.time.records import Role
from sdcm_dask.wording import option

MOST_ROLES = 16


def link_roles(source: Source, options: TableOptions, findings: Findings) -> tuple[Role, ...]:
    """A role for each column that `link_columns` names. A kind is named after its columns, as in `payer+payee`."""
    roles = []
    for given in options.link_columns:
        names = [given] if source.find(given) else [name.strip() for name in given.split("+")]
        headers = list(source.all_named(names, option("link_columns"), findings))
        roles += [Role(header, "+".join(headers)) for header in headers]
    others = [source.find(name) for name in (options.label, options.time, options.label_time) if name]
    columns = [role.column for role in roles]
    if twice := [name for name in columns if columns.count(name) > 1 or name in others]:
        findings.refuse(
            f"{option('link_columns')} has {twice[0]!r}, which is named twice, or is the label or a time. List each "
            "column of shared values once."
        )
    if len(roles) > MOST_ROLES:
        findings.refuse(f"{option('link_columns')} has {len(roles)} columns. List at most {MOST_ROLES}.")
    return tuple(roles)


def without_columns(source: Source, columns: Collection[str], options: TableOptions) -> list[str]:
    """The table's columns without these, unless an option asks for one by name, as `features` may."""
    named = [options.id, *options.groupings.values(), *(options.features or ()), *options.categorical]
    wanted = {source.find(name) for name in named if name}
    in_formula = {
        name for name in columns if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", options.formula or "")
    }
    return [name for name in source.columns if name not in columns or name in wanted | in_formula]
