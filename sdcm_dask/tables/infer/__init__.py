"""Decide from all of a column's cells what it holds and how to read it."""
