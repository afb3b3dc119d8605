"""The kinds of outcome that there are. Defining a subclass of `Outcome` with a `type` adds one."""

from collections.abc import Mapping
from typing import Any

from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import StoredOutcome
from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.choice.outcome import Choice
from sdcm_dask.outcomes.measured.continuous import Continuous
from sdcm_dask.outcomes.measured.count import Count
from sdcm_dask.outcomes.measured.ordinal import Ordinal
from sdcm_dask.outcomes.outcome import Outcome
from sdcm_dask.outcomes.yes_no import YesNo
from sdcm_dask.wording import option

_BUILT_IN = (Continuous, Count, Ordinal, Choice, YesNo)


def outcome_types() -> list[type[Outcome]]:
    """In the order in which they may claim tables. A yes/no label takes what no other does."""
    return [*(one for one in StoredOutcome.TYPES.values() if one not in _BUILT_IN), *_BUILT_IN]


def outcome_for(keywords: Mapping[str, Any]) -> type[Outcome]:
    """The kind of outcome that these keywords of `prepare` ask for."""
    given = {name: value for name, value in keywords.items() if value is not None}
    return next(one for one in outcome_types() if one.claims(given))


def check_outcome_options(options: TableOptions, choices: Any) -> None:
    """Refuse, before any work, options that belong to another kind of outcome."""
    for name, kind in (("exposure", "count"), ("levels", "ordinal")):
        if getattr(options, name) and options.outcome != kind:
            raise InputError(
                f"{option(name)} is for {option('outcome', kind)}. Pass that too, or leave it out."
            )
    if options.outcome is None:
        return
    if options.positive is not None:
        raise InputError(
            f"{option('positive')} is for a yes/no label. With {option('outcome')}, leave it out."
        )
    if Choice.claims(
        {name: one for name, one in (vars(options) | {"choices": choices}).items() if one is not None}
    ):
        raise InputError(
            f"{option('outcome', options.outcome)} needs one row and one label for each node, so it does not go with "
            f"{option('period')}, {option('alternatives')} or {option('choices')}. Of a panel, give one period's rows."
        )
