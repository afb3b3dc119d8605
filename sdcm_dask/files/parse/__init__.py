"""Turn cells into ids, numbers and dates."""
