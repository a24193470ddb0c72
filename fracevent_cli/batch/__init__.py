"""Many clips: finding them, converting them in parallel, resuming, and training on them."""
