"""Dask task graphs over the blocks: halo exchange, ADMM, Monte Carlo EM."""
