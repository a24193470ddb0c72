"""Fits a profile to a camera: what varies, how it is searched, and how a candidate is judged."""
