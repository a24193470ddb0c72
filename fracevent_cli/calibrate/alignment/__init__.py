"""Puts frames from another camera on an event camera's clock and pixels."""
