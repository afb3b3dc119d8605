"""A Newton step on one block, for one problem or for several lanes at once."""
