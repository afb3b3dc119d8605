"""Turn cleaned columns into the terms of a model."""
