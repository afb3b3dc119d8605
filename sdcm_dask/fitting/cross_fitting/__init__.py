"""What stands on fits with one fold of the labels hidden: calibration, held-out quality and lam="auto"."""
