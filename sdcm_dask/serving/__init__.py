"""Score accounts or events one at a time, in this process, from a saved model and its graph."""
