"""The types that cross the seams, errors, limits, and safe file writing."""
