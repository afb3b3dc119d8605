"""A column that marks part of the positives is a leak, unless it is only a strong feature."""

import numpy as np
import pandas as pd
import pytest

from sdcm_dask.files.column_names import LABEL, WEIGHT
from sdcm_dask.preparing.leaks import share_given_away

RANDOM = np.random.default_rng(0)
IS_FRAUD = np.arange(2000) < 200
NOISE = RANDOM.uniform(0, 20, 2000)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("values", "share"), [(NOISE + 10 * IS_FRAUD, 0), (NOISE + 100 * (np.arange(2000) < 120), 0.6)]
)
def test_a_jump_gives_labels_away_and_a_graded_number_does_not(values, share, sign):
    sample = pd.DataFrame({"x": sign * values, LABEL: np.where(IS_FRAUD, 1, -1), WEIGHT: 1.0})
    assert share_given_away(sample, "x", "number") == pytest.approx(share, abs=0.03)
