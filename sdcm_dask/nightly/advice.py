"""Reword advice for the nightly job, which has config keys where the other commands have flags."""

import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from sdcm_dask.errors import ConvergenceWarning, InputError, InputWarning, warn
from sdcm_dask.models.estimators import MODELS
from sdcm_dask.nightly.config import KEY_LOCATIONS
from sdcm_dask.wording import Audience, addressing

_LOCATIONS = {key: "in [model]" for model in MODELS.values() for key in model().get_params()} | KEY_LOCATIONS


def with_config_keys(message: str) -> str:
    """Replace each flag that the message names, such as --na-values, with its key and section."""

    def key_for(flag: re.Match[str]) -> str:
        key = flag[1].replace("-", "_")
        return f"`{key}` {_LOCATIONS[key]}" if key in _LOCATIONS else flag[0]

    message = re.sub(
        r"--(fold|ignore)-values \(in Python, .*? for '([^']*)'\)",
        lambda found: f"{'`fold = true`' if found[1] == 'fold' else '`ignore`'} in [links.{found[2]}]",
        message,
    )
    return re.sub(r"(?<![\w'-])--([a-z]+(?:-[a-z]+)*)(?: \(\w+=\))?", key_for, message)


@contextmanager
def advising_config_keys(notices: list[str], masked_kinds: Collection[str] = ()) -> Iterator[None]:
    """Reword the block's errors and warnings, and add the warnings about input to `notices`."""
    try:
        with addressing(Audience(frozenset(masked_kinds))), warnings.catch_warnings(record=True) as caught:
            for category in (InputWarning, ConvergenceWarning):
                warnings.simplefilter("always", category)
            yield
    except InputError as error:
        raise InputError(with_config_keys(str(error))) from None
    finally:
        for one in caught:
            warn(message := with_config_keys(str(one.message)), one.category)
            if one.category is InputWarning:
                notices.append(message)
