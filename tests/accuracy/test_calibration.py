"""lam="auto" on public graphs."""

import pytest

from benchmarks import calibration, public_data


def folder(name):
    return public_data.find(name) or pytest.skip("set SDCM_DATA to the folder of the public data")


@pytest.mark.validate
@pytest.mark.parametrize("name", [name for name in public_data.OPTIONS if "glasgow" not in name])
def test_auto_is_no_worse_than_either_plain_model_and_is_calibrated(name):
    found = calibration.evaluate(folder(name))
    assert found["auto"] <= min(found["Logit"], found["LLGR"]) + 0.003
    assert 0.8 <= found["slope"] <= 1.25


@pytest.mark.validate
def test_yelpchi_from_its_link_tables():
    assert calibration.yelpchi(folder("yelpchi"), noise=False)[0] >= 48
    precision, kinds = calibration.yelpchi(folder("yelpchi"), noise=True)
    assert precision >= 47 and kinds["weight"]["noise"] < 0.1
