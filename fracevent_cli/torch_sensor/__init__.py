"""The FracEvent pixel as a PyTorch module."""
