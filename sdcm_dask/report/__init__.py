"""A fit as people read it: the summary, plots and the HTML report."""
