"""What the package raises and warns with."""

import inspect
import warnings


class InputError(ValueError):
    """The input or a setting cannot be used. The message gives the cause and the remedy."""


class InputWarning(UserWarning):
    """The input was used, but something in it was dropped, skipped or looks wrong."""


class ConvergenceWarning(UserWarning):
    """A fit stopped short of an optimum, so its results are not to be trusted as they are."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's calling line, not at a line inside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
