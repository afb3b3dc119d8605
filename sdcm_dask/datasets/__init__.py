"""Seeded synthetic data, returned with the truth that was planted in it."""

from sdcm_dask.datasets.accounts import account_graph
from sdcm_dask.datasets.dataset import Dataset
from sdcm_dask.datasets.designs import paper_connectivity, paper_preferences, planted_classes
from sdcm_dask.datasets.history import RetailHistory, retail_history
from sdcm_dask.datasets.orders import RetailOrders, retail_orders
from sdcm_dask.datasets.retail import RetailTables, retail_tables
from sdcm_dask.datasets.travel import travel_choices
from sdcm_dask.datasets.villages import peer_choices

__all__ = [
    "Dataset",
    "RetailHistory",
    "RetailOrders",
    "RetailTables",
    "account_graph",
    "paper_connectivity",
    "paper_preferences",
    "peer_choices",
    "planted_classes",
    "retail_history",
    "retail_orders",
    "retail_tables",
    "travel_choices",
]
