# Prophesee Gen4, fitted to two HS-ERGB recordings: a spinning plate and a leg in sunlight
# HS-ERGB is by Tulyakov, Gehrig and others, 2021. Its sensor is believed to be a Gen4, and its
# frames are from a colour camera beside it.
# Fitted, by scripts/fit_profiles.py, to the plate's first half and all of the leg: the thresholds,
# tau_ref, i_dark, blind_time, highlight_gain and mismatch.
# Measured from events alone: the noise, around the plate.
# The maker's: the size and max_rate. Assumed: the modes and start of `realistic`.
# It holds for that camera's biases, and was not checked on an IMX636.
format_version: 1
extends: davis346

sensor:
  width: 1280                   # [pixels] width for --resize sensor
  height: 720                   # [pixels] height for --resize sensor

model:
  modes: 3                      # [count] relaxation modes per pixel
  tau_ref: 0.0001061            # [s] base time constant at intensity i_ref
  i_dark: 0.07231               # [intensity] dark offset, added to every pixel
  theta_on: 0.1582              # [log intensity] rise that fires an ON event
  theta_off: 0.1856             # [log intensity] fall that fires an OFF event

effects:
  mismatch: 0.1535              # [share of the threshold] its spread across pixels
  random_start: true            # [true or false] pixels start anywhere between thresholds
  start_spread: 0.5             # [share] of that range, in which they start
  blind_time: 0.0002532         # [s] after an event; then the reference is reset
  highlight_gain: 0.3378        # [share] by which white counts for more, from 0.85 up
  leak_hz: 0.001112             # [events/s per pixel] periodic ON events
  shot_hz: 0.003974             # [events/s per pixel] random events in black
  hot_share: 0.0002042          # [share of pixels] which fire at hot_hz
  hot_hz: 4.996                 # [events/s per hot pixel] their rate
  hot_on_share: 0.5             # [share of hot_hz] the events that are ON
  max_rate: 1066000000.0        # [events/s] that can leave; 0 is no limit

input:
  fitted_tone: "display"        # [name] of the frames that a fit saw: display, linear or both
  interpolate: "auto"           # [steps per interval] default for --interpolate
