"""Passes that split a graph into blocks. A shard is the CSR rows from node `start` on; empty weights are all 1."""
