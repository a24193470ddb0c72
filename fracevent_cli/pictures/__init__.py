"""Previews and plots of events, whatever file they came from."""
