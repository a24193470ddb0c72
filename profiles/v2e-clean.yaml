# v2e's pixel, with its preset named clean
format_version: 1
extends: v2e

v2e:
  sigma: 0.02                   # [log intensity] spread of thresholds across pixels
  cutoff_hz: 0.0                # [Hz] low-pass corner at white; 0 is no filter
  leak_hz: 0.0                  # [events/s per pixel] ON events from leakage
  leak_jitter: 0.0              # [no unit] relative spread of the leak over time
  leak_decades: 0.0             # [log10] spread of the leak across pixels
  shot_noise_hz: 0.0            # [events/s per pixel] shot noise in the dark
  refractory: 0.0               # [s] events this soon after another wait
