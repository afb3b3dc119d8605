"""A fit on disk: its manifest, its coefficients and its scores."""
