"""How far simulated events are from real ones: windows, metrics and calibration objectives."""
