"""The formula of a utility, whose columns are attributes, the alternative's name and the choosers' traits."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import column_text
from sdcm_dask.files.partitions import Fragment, Partition, group_fragments, write_fragment
from sdcm_dask.files.sources import Source, open_source
from sdcm_dask.findings import Findings
from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.choice.alternatives import place_of
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.terms.formula_text import WrittenFormula, read_formula
from sdcm_dask.wording import listed, option

_ALTERNATIVE = "alt"


def read_utility(options: TableOptions, sources: Sequence[Source]) -> WrittenFormula:
    """With the headers of the first of the `sources` that has each column. The choice table is the first."""
    if options.attributes is not None:
        raise InputError(
            f"{option('utility')} names the attributes itself, so leave out {option('attributes')}."
        )

    def header(name: str) -> str:
        found = next(filter(None, (source.find(name) for source in sources)), None)
        if found is None and name == _ALTERNATIVE and options.alternative:
            name = options.alternative
        return found or sources[0].require(name, option("utility"))

    roles = [
        sources[0].find(name)
        for name in (options.id, options.situation, options.chosen, options.available)
        if name
    ]
    others = [name for name in sources[0].visible_columns if name not in roles]
    return read_formula(str(options.utility), list(filter(None, [options.chosen])), others, header, "utility")


def within_situations(
    written: WrittenFormula, varying: Collection[str], options: TableOptions, findings: Findings
) -> WrittenFormula:
    """The formula without the terms that say nothing about a choice, or that the constants already hold.

    `varying` are the attributes. A trait times the alternative leaves out the reference, since only differences count.
    """
    columns = [set(one.factor.columns) for one in written.factors]
    named = {
        k
        for k, own in enumerate(columns)
        if own == {options.alternative} and written.factors[k].factor.is_column
    }
    traits = {k for k, own in enumerate(columns) if own.isdisjoint({*varying, options.alternative})}
    if idle := [term for term in written.terms if traits.issuperset(term)]:
        shown = listed(":".join(written.factors[k].factor.name for k in term) for term in idle)
        findings.notice(
            f"{option('utility')} has {shown}, which never varies within a situation, and so was left out. To give a "
            f"trait a coefficient for each alternative, multiply it by {_ALTERNATIVE}, as in income:{_ALTERNATIVE}."
        )
    terms = [term for term in written.terms if not (options.constants and named.issuperset(term))]
    beneath = [tuple(k for k in term if k in traits) for term in terms if (traits | named).issuperset(term)]
    if all(map(traits.issuperset, terms)):
        raise InputError(
            f"{option('utility')} has no term that varies within a situation. Name an attribute in it."
        )
    return written._replace(
        terms=list(dict.fromkeys([*filter(None, beneath), *terms])), idle=frozenset(traits)
    )


def with_reference_first(
    written: WrittenFormula, options: TableOptions, alternatives: tuple[Any, ...]
) -> WrittenFormula:
    """The levels of the alternative's factor are in the order of the `alternatives`, after the reference."""
    place = 0 if options.reference is None else place_of(options.reference, alternatives, option("reference"))
    names = tuple(map(str, alternatives))
    factors = [
        one._replace(order=names, reference=names[place] if one.reference is None else one.reference)
        if one.factor.is_column and one.factor.columns == (options.alternative,)
        else one
        for one in written.factors
    ]
    return written._replace(factors=factors)


def with_traits(
    tasks: Tasks, choices: Source, nodes: Any, options: TableOptions, folder: str, findings: Findings
) -> Source:
    """The choice table, with those columns of the utility that only the node table has."""
    table = open_source(nodes, "node table", tasks, expected=[str(options.id)])
    if not (
        traits := [
            name for name in read_utility(options, [choices, table]).columns if name not in choices.columns
        ]
    ):
        return choices
    ids = [source.require(str(options.id), option("id")) for source in (choices, table)]
    partitions = choices.partitions(f"{folder}/choices", tasks, findings)
    known = table.partitions(
        f"{folder}/nodes", tasks, Findings()
    )  # The check of the node table reports on it.
    join = partial(
        _joined,
        known=known,
        columns=choices.columns,
        traits=traits,
        ids=ids,
        titles=(choices.title, table.title),
    )
    prefixes = [f"{folder}/joined-{number}" for number in range(len(partitions))]
    fragments = [one for own in tasks.run_reading("join-traits", join, partitions, prefixes) for one in own]
    columns = [*choices.columns, *traits]
    return replace(
        choices,
        columns=columns,
        staged=group_fragments(fragments, len(columns)),
        more_categories=table.categories,
    )


def _joined(
    partition: Partition,
    prefix: str,
    known: Sequence[Partition],
    columns: list[str],
    traits: list[str],
    ids: Sequence[str],
    titles: tuple[str, str],
) -> list[Fragment]:
    """Each batch looks its choosers up in a pass over the node table, so that no task holds that whole."""
    fragments: list[Fragment] = []
    for rows in partition.read(columns):
        wanted, found = column_text(rows, ids[0], titles[0]), []
        for table in (table for one in known for table in one.read([ids[1], *traits])):
            own = column_text(table, ids[1], titles[1])
            found.append(
                pa.table([own, *table.columns[1:]], ["id", *map(str, range(len(traits)))]).filter(
                    pc.is_in(own, wanted)
                )
            )
        if len({table.schema for table in found}) > 1:
            found = [
                pa.table([cells.as_text(cells.flat(one)) for one in table.columns], table.column_names)
                for table in found
            ]
        choosers = pa.concat_tables(found)
        places = pc.index_in(wanted, cells.flat(choosers["id"]))
        if places.null_count > wanted.null_count:
            example = wanted.filter(np.asarray(places.is_null()) & np.asarray(wanted.is_valid()))[0].as_py()
            raise InputError(
                f"{titles[0]}, column {ids[0]!r}, has choosers that the node table lacks, such as {example!r}. Add "
                "them, or remove their rows."
            )
        for name, values in zip(traits, choosers.take(places).columns[1:], strict=True):
            rows = rows.append_column(name, values)
        fragments.append(write_fragment(rows, f"{prefix}-{len(fragments)}.parquet"))
    return fragments
