"""Labels that measure something: continuous, count and ordinal outcomes."""
