"""What every scorer's answer has."""

from collections.abc import Sequence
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
    lists = {"reasons": reasons, "shared_values": shared_values}
    columns = {id: ids, "probability": probability}
    columns |= {name: np.fromiter(values, object, len(values)) for name, values in lists.items()}
    moment = state_time.to_datetime64() if isinstance(state_time, pd.Timestamp) else state_time
    columns |= {"model_id": np.full(len(ids), model_id, object), "state_time": np.full(len(ids), moment)}
    return pd.DataFrame(columns, copy=False)
