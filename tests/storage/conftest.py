import pytest

from sdcm_dask.models import saving
from sdcm_dask.runtime import files


@pytest.fixture(autouse=True)
def plain_report(monkeypatch):
    """Drawing the report would take most of these tests' time."""
    monkeypatch.setattr(saving, "write_report", lambda _, path, nightly: files.write_text("", path))
