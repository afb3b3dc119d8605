"""Working files give their arrays back as they were."""

import numpy as np
import pytest

from sdcm_dask.runtime.formats.arrays import load_arrays, save_arrays

TABLE = np.arange(24.0).reshape(4, 6)
ARRAYS = [TABLE, TABLE.T, TABLE[::-2, 1], TABLE[:0], TABLE > 5, np.array(3, np.int8)]


@pytest.mark.parametrize("remote", [False, True])
def test_values_types_and_order_come_back(tmp_path, remote):
    save_arrays({"arrays": ARRAYS, "count": np.int32(2)}, path := f"{'memory://' * remote}{tmp_path}/file")
    found = load_arrays(path)
    for read, written in zip(found["arrays"], ARRAYS, strict=True):
        np.testing.assert_array_equal(read, written, strict=True)
    assert found["count"] == 2 and found["arrays"][1].flags.f_contiguous


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    save_arrays(TABLE, str(path := tmp_path / "file"))
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(OSError, match="cut short"):
        load_arrays(str(path))
