"""Joins sources, the pixel model and writers into a conversion."""
