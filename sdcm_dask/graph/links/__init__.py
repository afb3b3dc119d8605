"""Turn the values that accounts share into edges."""
