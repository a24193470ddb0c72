"""How far simulated events are from real ones: windows, metrics, scores and the report."""
