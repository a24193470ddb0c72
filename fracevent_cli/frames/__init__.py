"""Sources of timed gray frames, and the stages that reshape them."""
