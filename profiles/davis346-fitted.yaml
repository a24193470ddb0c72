# DAVIS346, fitted to the first 29 frames of one daylight recording of a road
# The recording is by the International Centre for Neuromorphic Systems, in the aedat package's test data.
# Fitted, by scripts/fit_profiles.py: the thresholds, tau_ref, i_dark, delay and highlight_gain.
# Measured from events alone: the noise, which in that light is all leak.
# The maker's: the size and max_rate. Assumed: the modes and start of `realistic`.
# It holds for that camera's biases and exposure.
format_version: 1
extends: davis346

model:
  modes: 3                      # [count] relaxation modes per pixel
  tau_ref: 0.0004085            # [s] base time constant at intensity i_ref
  i_dark: 0.1562                # [intensity] dark offset, added to every pixel
  theta_on: 0.1916              # [log intensity] rise that fires an ON event
  theta_off: 0.2253             # [log intensity] fall that fires an OFF event

effects:
  random_start: true            # [true or false] pixels start anywhere between thresholds
  start_spread: 0.5             # [share] of that range, in which they start
  highlight_gain: 0.0944        # [share] by which white counts for more, from 0.85 up
  delay: 0.002737               # [s] from a crossing to its event
  leak_hz: 0.00213              # [events/s per pixel] periodic ON events
  max_rate: 12000000.0          # [events/s] that can leave; 0 is no limit

input:
  fitted_tone: "linear"         # [name] of the frames that a fit saw: display, linear or both
  interpolate: "auto"           # [steps per interval] default for --interpolate
