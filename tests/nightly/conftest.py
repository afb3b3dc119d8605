import shutil
import warnings

import pytest

from sdcm_dask import InputWarning
from sdcm_dask.nightly.job import run_nightly
from tests.nightly.nights import config_of, tables_of


@pytest.fixture(scope="session")
def first_night(tmp_path_factory):
    """An output folder with one run that passed. Tests only read it."""
    folder = tmp_path_factory.mktemp("first-night")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        result = run_nightly(config_of(folder, tables_of(0)))
    assert result.passed, result
    return folder / "out"


@pytest.fixture
def out(first_night, tmp_path):
    """A copy of that folder, where `config_of(tmp_path, ...)` will write."""
    return shutil.copytree(first_night, tmp_path / "out", symlinks=True)
