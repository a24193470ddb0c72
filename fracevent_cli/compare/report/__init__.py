"""The HTML report of `compare` and `calibrate`."""
