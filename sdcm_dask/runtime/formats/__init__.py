"""How arrays, tables and manifests are written and read."""
