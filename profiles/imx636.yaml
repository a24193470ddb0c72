# Sony IMX636, as in Prophesee's EVK4: the maker's figures, with one camera's noise
# Fitted: nothing, for lack of a recording with frames. Use `fracevent calibrate` for your camera.
# Measured from events alone, in one EVK4 recording: refractory, and the shot and hot keys.
# The maker's, as others quote them: the size, thresholds of 25%, max_rate, and for tau_ref a
# latency of 0.1 ms.
# Assumed: the mismatch of `prophesee-gen4`, the modes and start of `realistic`, and an i_dark that
# hides 8-bit grain.
format_version: 1
extends: davis346

sensor:
  width: 1280                   # [pixels] width for --resize sensor
  height: 720                   # [pixels] height for --resize sensor

model:
  modes: 3                      # [count] relaxation modes per pixel
  tau_ref: 0.0001               # [s] base time constant at intensity i_ref
  i_dark: 0.03                  # [intensity] dark offset, added to every pixel
  theta_on: 0.223               # [log intensity] rise that fires an ON event
  theta_off: 0.223              # [log intensity] fall that fires an OFF event

effects:
  mismatch: 0.15                # [share of the threshold] its spread across pixels
  random_start: true            # [true or false] pixels start anywhere between thresholds
  start_spread: 0.5             # [share] of that range, in which they start
  refractory: 0.000107          # [s] events this soon after another are lost
  shot_hz: 0.002048             # [events/s per pixel] random events in black
  shot_at_white: 1.0            # [share of shot_hz] what is left of it in white
  shot_on_share: 0.1123         # [share of shot_hz] the events that are ON
  hot_share: 0.0001088          # [share of pixels] which fire at hot_hz
  hot_hz: 3.603                 # [events/s per hot pixel] their rate
  hot_on_share: 0.4995          # [share of hot_hz] the events that are ON
  max_rate: 1066000000.0        # [events/s] that can leave; 0 is no limit

input:
  fitted_tone: "linear"         # [name] of the frames that a fit saw: display, linear or both
  interpolate: "auto"           # [steps per interval] default for --interpolate
