"""One module for each layout of boxes. `labels/boxes.py` lists them."""
