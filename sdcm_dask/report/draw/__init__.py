"""Draw a fit on matplotlib axes."""
