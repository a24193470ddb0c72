"""What every layer shares: the data types, errors, limits and safe file writing."""
