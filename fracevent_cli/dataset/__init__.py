"""Samples for training: windows of events, with their frames and labels."""
