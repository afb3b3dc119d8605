import pytest

import sdcm_dask as sdcm


@pytest.fixture(scope="session")
def travel():
    return sdcm.datasets.travel_choices(120)


@pytest.fixture(scope="session")
def graph(travel):
    return sdcm.prepare(travel.nodes, travel.edges, choices=travel.choices, **travel.options)


@pytest.fixture(scope="session")
def llgr(graph):
    return sdcm.LLGR().fit(graph)
