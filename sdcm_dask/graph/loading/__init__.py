"""A stored block in memory: its edges, its terms, and its neighbours' values."""
