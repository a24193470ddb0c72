# iniVation DVXplorer: the maker's figures, with one camera's noise
# Fitted: nothing, for lack of a recording with frames. Use `fracevent calibrate` for your camera.
# Measured from events alone, in one still recording: refractory, and the leak, shot and hot keys.
# The maker's, as others quote them: the size, thresholds of 13%, scan_period and max_rate.
# Assumed: the modes, mismatch and start of `realistic`, an i_dark that hides 8-bit grain, and a
# tau_ref within the maker's latency of 1 ms. The real scan sweeps the columns; ours is an instant.
format_version: 1
extends: davis346

sensor:
  width: 640                    # [pixels] width for --resize sensor
  height: 480                   # [pixels] height for --resize sensor

model:
  modes: 3                      # [count] relaxation modes per pixel
  tau_ref: 0.0003               # [s] base time constant at intensity i_ref
  i_dark: 0.05                  # [intensity] dark offset, added to every pixel
  theta_on: 0.122               # [log intensity] rise that fires an ON event
  theta_off: 0.122              # [log intensity] fall that fires an OFF event

effects:
  mismatch: 0.1                 # [share of the threshold] its spread across pixels
  random_start: true            # [true or false] pixels start anywhere between thresholds
  start_spread: 0.5             # [share] of that range, in which they start
  refractory: 0.0001959         # [s] events this soon after another are lost
  leak_hz: 0.003846             # [events/s per pixel] periodic ON events
  shot_hz: 0.01958              # [events/s per pixel] random events in black
  shot_at_white: 1.0            # [share of shot_hz] what is left of it in white
  hot_share: 0.002718           # [share of pixels] which fire at hot_hz
  hot_hz: 105.0                 # [events/s per hot pixel] their rate
  hot_on_share: 0.6405          # [share of hot_hz] the events that are ON
  scan_period: 0.0002           # [s] events leave only at its multiples
  max_rate: 165000000.0         # [events/s] that can leave; 0 is no limit

input:
  fitted_tone: "linear"         # [name] of the frames that a fit saw: display, linear or both
  interpolate: "auto"           # [steps per interval] default for --interpolate
