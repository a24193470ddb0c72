"""Event files: one module per format, and one table of them."""
