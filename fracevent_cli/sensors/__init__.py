"""Load, override and print sensor profiles."""
