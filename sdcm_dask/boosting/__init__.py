"""Gradient-boosted trees on columns that are made from the graph."""
