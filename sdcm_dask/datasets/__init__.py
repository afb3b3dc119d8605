"""Seeded synthetic data, returned with the truth that was planted in it."""

from sdcm_dask.datasets.accounts import account_graph
from sdcm_dask.datasets.dataset import Dataset

__all__ = ["Dataset", "account_graph"]
