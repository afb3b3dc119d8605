"""Reword advice for the nightly job, which has config keys where the other commands have flags."""

import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from sdcm_dask.errors import ConvergenceWarning, InputError, InputWarning, warn
from sdcm_dask.models.estimators import MODELS
from sdcm_dask.nightly.config import KEY_LOCATIONS
from sdcm_dask.report.reasons import masked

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


def _masking(message: str, kinds: Collection[str]) -> str:
    """In each line about the table of one of these kinds, mask what is quoted, apart from a column's name."""

    def hide(line: str) -> str:
        if not any(f"The {kind} table" in line for kind in kinds):
            return line
        quoted = r"""(column |whose |no )?(?<!\w)(['"])(.*?)\2(?!\w)"""
        return re.sub(quoted, lambda found: found[0] if found[1] else repr(masked(found[3])), line)

    return "\n".join(map(hide, message.split("\n")))


@contextmanager
def advising_config_keys(notices: list[str], masked_kinds: Collection[str] = ()) -> Iterator[None]:
    """Reword the block's errors and warnings, and add the warnings about input to `notices`."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            for category in (InputWarning, ConvergenceWarning):
                warnings.simplefilter("always", category)
            yield
    except InputError as error:
        raise InputError(_masking(with_config_keys(str(error)), masked_kinds)) from None
    finally:
        for one in caught:
            warn(message := _masking(with_config_keys(str(one.message)), masked_kinds), one.category)
            if one.category is InputWarning:
                notices.append(message)
