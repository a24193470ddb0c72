"""Boxes, masks and optical flow: finding, reading, moving and writing them."""
