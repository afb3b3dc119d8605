"""The models of events, each of which is scored from what was known before its own time."""
