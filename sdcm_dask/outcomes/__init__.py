"""Each kind of outcome, behind one interface: how it is read, fitted, scored and put into words."""
