"""Users' files and frames become checked tables."""
