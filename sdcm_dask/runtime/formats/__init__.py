"""How arrays and tables are written and read."""
