"""The kinds of outcome that there are. Defining a subclass of `Outcome` with a `type` adds one."""

from collections.abc import Mapping
from typing import Any

from sdcm_dask.graph.store import StoredOutcome
from sdcm_dask.outcomes.choice.outcome import Choice
from sdcm_dask.outcomes.outcome import Outcome
from sdcm_dask.outcomes.yes_no import YesNo

_BUILT_IN = (Choice, YesNo)


def outcome_types() -> list[type[Outcome]]:
    """In the order in which they may claim tables. A yes/no label takes what no other does."""
    return [*(one for one in StoredOutcome.TYPES.values() if one not in _BUILT_IN), *_BUILT_IN]


def outcome_for(keywords: Mapping[str, Any]) -> type[Outcome]:
    """The kind of outcome that these keywords of `prepare` ask for."""
    given = {name: value for name, value in keywords.items() if value is not None}
    return next(one for one in outcome_types() if one.claims(given))
