"""Named columns that are made from a node's neighbours, for whole blocks and for one new node."""
