"""The Python API. Users import its names from the top of the package."""
