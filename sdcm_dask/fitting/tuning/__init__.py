"""Choose every setting that is "auto", by the log loss of labels that are left out."""
