"""What the package raises and warns with."""

import inspect
import warnings


class InputError(ValueError):
    """The input or a setting cannot be used. The message gives the cause and the remedy.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> try:
    ...     sdcm.datasets.retail_tables(labeled=2)
    ... except sdcm.InputError as error:
    ...     print(error)
    labeled must be a number from 0 to 1, and is 2.
    """


class InputWarning(UserWarning):
    """The input was used, but something in it was dropped, skipped or looks wrong.

    Examples
    --------
    >>> import warnings
    >>> import pandas as pd
    >>> import sdcm_dask as sdcm
    >>> devices = pd.DataFrame({"account": [1, 2, 3], "device": ["a", "a", None]})
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", sdcm.InputWarning)
    ...     links = sdcm.link_accounts({"device": devices}, id="account")
    >>> print(caught[0].message)
    The device table: skipped 1 row whose 'device' is blank or ignored.
    """


class ConvergenceWarning(UserWarning):
    """A fit stopped short of an optimum, so its results are not to be trusted as they are.

    Examples
    --------
    >>> import warnings
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id=data.id, label=data.label)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", sdcm.ConvergenceWarning)
    ...     model = sdcm.LLGR(lam=1.0, max_rounds=1).fit(graph)
    >>> caught[0].category.__name__
    'ConvergenceWarning'
    """


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's calling line, not at a line inside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
