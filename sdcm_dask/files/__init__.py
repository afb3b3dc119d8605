"""Open users' files and frames as partitions of cells."""
