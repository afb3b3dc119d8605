"""What the package raises and warns with."""


class InputError(ValueError):
    """The input or a setting cannot be used. The message gives the cause and the remedy."""


class InputWarning(UserWarning):
    """The input was used, but something in it was dropped, skipped or looks wrong."""


class ConvergenceWarning(UserWarning):
    """A fit stopped short of an optimum, so its results are not to be trusted as they are."""
