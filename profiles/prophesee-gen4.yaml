# Prophesee Gen4, fitted to two HS-ERGB recordings: a spinning plate and a leg in sunlight
# HS-ERGB is by Tulyakov, Gehrig and others, 2021. Its sensor is believed to be a Gen4, and its
# frames are from a colour camera beside it. The fit saw the plate's first half and all of the leg,
# and the noise was counted around the plate. It holds for that camera's biases, and was not checked
# on an IMX636. To fit your own camera, use `fracevent calibrate`.
# max_rate is the maker's.
format_version: 1
extends: davis346

sensor:
  width: 1280                   # [pixels] width for --resize sensor
  height: 720                   # [pixels] height for --resize sensor

model:
  tau_ref: 0.000202             # [s] base time constant at intensity i_ref
  i_dark: 0.1477                # [intensity] dark offset, added to every pixel
  theta_on: 0.1432              # [log intensity] rise that fires an ON event
  theta_off: 0.1726             # [log intensity] fall that fires an OFF event

effects:
  mismatch: 0.126               # [share of the threshold] its spread across pixels
  leak_hz: 0.001112             # [events/s per pixel] periodic ON events
  shot_hz: 0.003974             # [events/s per pixel] random events in black
  hot_share: 0.0002042          # [share of pixels] which fire at hot_hz
  hot_hz: 4.996                 # [events/s per hot pixel] their rate
  hot_on_share: 0.5             # [share of hot_hz] the events that are ON
  max_rate: 1066000000.0        # [events/s] that can leave; 0 is no limit

input:
  fitted_tone: "display"        # [name] of the frames that a fit saw: display, linear or both
  interpolate: "auto"           # [steps per interval] default for --interpolate
