# DAVIS240C, fitted to the first 39 frames of the Event Camera Dataset's slider_depth
# The recording is by Mueggler, Rebecq, Gallego, Delbruck and Scaramuzza, 2017.
# Fitted, by scripts/fit_profiles.py: the thresholds, tau_ref, i_dark, delay, blind_time and mismatch.
# Measured from events alone: row_wait, and the noise in the last frames, where nothing moves.
# The maker's: the size and max_rate. Assumed: the modes and start of `realistic`.
# It holds for that camera's biases and exposure.
format_version: 1
extends: davis346

sensor:
  width: 240                    # [pixels] width for --resize sensor
  height: 180                   # [pixels] height for --resize sensor

model:
  modes: 3                      # [count] relaxation modes per pixel
  tau_ref: 0.0003825            # [s] base time constant at intensity i_ref
  i_dark: 0.01534               # [intensity] dark offset, added to every pixel
  theta_on: 0.7237              # [log intensity] rise that fires an ON event
  theta_off: 0.4571             # [log intensity] fall that fires an OFF event

effects:
  mismatch: 0.073               # [share of the threshold] its spread across pixels
  random_start: true            # [true or false] pixels start anywhere between thresholds
  start_spread: 0.5             # [share] of that range, in which they start
  blind_time: 0.0007508         # [s] after an event; then the reference is reset
  delay: 0.003404               # [s] from a crossing to its event
  leak_hz: 0.0062               # [events/s per pixel] periodic ON events
  shot_hz: 0.03648              # [events/s per pixel] random events in black
  row_wait: 5.27e-05            # [s] until a row is read; its events leave together
  max_rate: 12000000.0          # [events/s] that can leave; 0 is no limit

input:
  fitted_tone: "linear"         # [name] of the frames that a fit saw: display, linear or both
  interpolate: "auto"           # [steps per interval] default for --interpolate
