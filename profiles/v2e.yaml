# v2e's pixel, with its command line's defaults
format_version: 1

sensor:
  width: 346                    # [pixels] width for --resize sensor
  height: 260                   # [pixels] height for --resize sensor

model:
  kind: "v2e"                   # [name] pixel model: fracevent or a baseline
  theta_on: 0.2                 # [log intensity] rise that fires an ON event
  theta_off: 0.2                # [log intensity] fall that fires an OFF event

v2e:
  sigma: 0.03                   # [log intensity] spread of thresholds across pixels
  cutoff_hz: 300.0              # [Hz] low-pass corner at white; 0 is no filter
  leak_hz: 0.01                 # [events/s per pixel] ON events from leakage
  leak_jitter: 0.1              # [no unit] relative spread of the leak over time
  leak_decades: 0.1             # [log10] spread of the leak across pixels
  shot_noise_hz: 0.001          # [events/s per pixel] shot noise in the dark
  refractory: 0.0005            # [s] events this soon after another wait
