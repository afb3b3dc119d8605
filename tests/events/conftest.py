import pandas as pd
import pytest

import sdcm_dask as sdcm
from benchmarks.public_data import EVENT_SETS, find
from tests.events.streams import CUT, ORDERS


@pytest.fixture(scope="session")
def retailer():
    return sdcm.datasets.retail_orders(accounts=2500)


@pytest.fixture(scope="session")
def order_graph(retailer):
    return sdcm.prepare(retailer.orders, **ORDERS, as_of=CUT)


@pytest.fixture(scope="session")
def order_model(order_graph, tmp_path_factory):
    folder = tmp_path_factory.mktemp("orders") / "model"
    sdcm.Boosted().fit(order_graph).save(folder)
    return sdcm.load_model(folder)


@pytest.fixture(scope="session")
def public_events():
    """A public table of events, the options that read it, and the time of its cut."""

    def read(name):
        if (folder := find(name)) is None:
            pytest.skip(f"{name} is absent; set SDCM_DATA to the folder of the public data")
        return pd.read_parquet(folder / "events.parquet"), EVENT_SETS[name].options, EVENT_SETS[name].cut

    return read
