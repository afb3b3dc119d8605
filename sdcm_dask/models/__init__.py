"""What users hold: estimators, selection, scoring and saving."""
