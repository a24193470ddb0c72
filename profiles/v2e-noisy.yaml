# v2e's pixel, with its preset named noisy
format_version: 1
extends: v2e

v2e:
  sigma: 0.05                   # [log intensity] spread of thresholds across pixels
  cutoff_hz: 30.0               # [Hz] low-pass corner at white; 0 is no filter
  leak_hz: 0.1                  # [events/s per pixel] ON events from leakage
  shot_noise_hz: 5.0            # [events/s per pixel] shot noise in the dark
  refractory: 0.0               # [s] events this soon after another wait
