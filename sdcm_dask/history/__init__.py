"""What was known about each event's shared values at its own moment, as named columns."""
