"""Whether small networks can tell simulated events from real ones: a two-sample test."""
