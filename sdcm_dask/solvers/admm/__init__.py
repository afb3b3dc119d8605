"""Consensus ADMM over the blocks: the paper's Algorithm 1."""
