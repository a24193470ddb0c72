"""Our implementations of the three pixel models that the paper compares itself with."""
