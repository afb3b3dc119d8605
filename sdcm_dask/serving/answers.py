"""What every scorer's answer has."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from sdcm_dask.errors import InputError
from sdcm_dask.results.result import Result
from sdcm_dask.tables.time.records import Timing
from sdcm_dask.wording import listed


def masked_kinds(mask: bool | Sequence[str], result: Result, kinds: list[str]) -> list[str]:
    """Those that the caller names among the model's `kinds`, and those that its nightly config did."""
    named = kinds if mask is True else [mask] if isinstance(mask, str) else list(mask or ())
    if unknown := [kind for kind in named if kind not in kinds]:
        raise InputError(
            f"`mask` has {listed(unknown)}, and the model's kinds of shared value are {listed(kinds, 20)}."
        )
    return sorted({*named, *result.manifest.masked})


def shown_time(timing: Timing, moment: float) -> pd.Timestamp | float:
    """A date is in UTC."""
    return pd.Timestamp(round(moment * 86_400e6), unit="us") if timing.clock.dated else float(moment)


def answer_frame(
    id: str,
    ids: list[Any] | pd.Series,
    probability: np.ndarray | list[float],
    reasons: list[list[str]],
    shared_values: list[list[str]],
    model_id: str,
    state_time: pd.Timestamp | float | None,
) -> pd.DataFrame:
    moment = state_time.to_datetime64() if isinstance(state_time, pd.Timestamp) else state_time
    lists = (np.fromiter(values, object, len(values)) for values in (reasons, shared_values))
    columns = [ids, probability, *lists, _repeated(model_id, len(ids)).copy(), np.full(len(ids), moment)]
    # Naming the columns afterwards, from a kept index, saves a tenth of the time of one score.
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    frame.columns = _column_names(id).copy()
    return frame


@lru_cache(maxsize=4)
def _repeated(text: str, count: int) -> Any:
    return pd.Series([text]).repeat(count).array


@lru_cache(maxsize=4)
def _column_names(id: str) -> pd.Index:
    return pd.Index([id, "probability", "reasons", "shared_values", "model_id", "state_time"])
