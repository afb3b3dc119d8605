from dataclasses import dataclass

import pytest

from sdcm_dask import InputError
from sdcm_dask.runtime.storage.manifests import Format

STEPS = {1: lambda saved: saved | {"sizes": [saved["size"]]}, 2: lambda saved: saved | {"unit": "m"}}


@dataclass
class Third:
    sizes: list[int]
    unit: str


@pytest.mark.parametrize(
    ("version", "saved"), [(1, {"size": 4}), (2, {"sizes": [4]}), (3, {"sizes": [4], "unit": "m"})]
)
def test_every_earlier_version_is_migrated_step_by_step(tmp_path, version, saved):
    Format("shelf", "shelf.json", version).write(str(tmp_path), saved)
    assert Format("shelf", "shelf.json", 3, migrations=STEPS).read(str(tmp_path), Third) == Third([4], "m")


def test_a_manifest_of_the_wrong_shape_names_its_field(tmp_path):
    shelf = Format("shelf", "shelf.json", 3)
    shelf.write(str(tmp_path), {"sizes": "four", "unit": "m"})
    with pytest.raises(InputError, match="shelf.json.*sizes"):
        shelf.read(str(tmp_path), Third)
