import os
from collections.abc import Callable
from pathlib import Path

import pytest

from tests.tables.helpers import write


@pytest.fixture
def public() -> Callable[[str], tuple[Path, Path]]:
    """The node and edge files of a public data set."""

    def tables(name: str) -> tuple[Path, Path]:
        folder = Path(os.environ.get("SDCM_DATA", "../shared/data")) / name
        if not folder.is_dir():
            pytest.skip(f"{folder} is absent; set SDCM_DATA to the folder of the public data")
        return next(folder.glob("nodes.*")), next(folder.glob("edges.*"))

    return tables


@pytest.fixture
def file(tmp_path: Path) -> Callable[..., Path]:
    """Writes text or bytes to a file."""
    return lambda content, name="table.csv": write(tmp_path / name, content)
