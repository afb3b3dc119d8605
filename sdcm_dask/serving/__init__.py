"""Score new nodes one at a time, in this process, from a saved model and its graph."""
