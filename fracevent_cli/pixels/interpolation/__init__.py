"""The motion between two frames, and the light that it brings to each pixel in between."""
