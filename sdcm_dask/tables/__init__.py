"""Read users' files and frames, check them, and write them as numbered node and edge tables."""
