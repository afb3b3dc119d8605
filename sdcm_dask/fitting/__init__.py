"""From a `Spec` and a graph to a `Result`: folds, tuning, warm starts and metrics."""
