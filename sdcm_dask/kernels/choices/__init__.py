"""One block's mathematics for choices among several alternatives."""
