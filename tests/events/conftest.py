import pytest

import sdcm_dask as sdcm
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
