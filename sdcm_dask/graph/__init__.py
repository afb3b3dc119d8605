"""Checked tables become a block store."""
