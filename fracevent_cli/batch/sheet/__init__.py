"""The contact sheet of `batch --report`."""
