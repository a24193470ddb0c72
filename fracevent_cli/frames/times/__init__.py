"""Frame times from a file: any table of times, with or without names."""
