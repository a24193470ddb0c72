"""Sensor profiles: their keys, and how they are loaded, checked and printed."""
