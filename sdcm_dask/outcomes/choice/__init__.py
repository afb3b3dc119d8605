"""Read choices among several alternatives: a label with several values, rows by period, or a long choice table."""
