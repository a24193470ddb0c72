"""The pixel model and its kernels. No files, no printing."""
