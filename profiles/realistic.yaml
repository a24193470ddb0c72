# The closest to a camera for ordinary footage: video's pixel, with the motion between frames
# Pixels start clear of their thresholds, where the frames' grain would fire them. Three modes fit
# real recordings as well as six.
# max_rate is the IMX636's.
format_version: 1
extends: video

model:
  modes: 3                      # [count] relaxation modes per pixel

effects:
  mismatch: 0.1                 # [share of the threshold] its spread across pixels
  random_start: true            # [true or false] pixels start anywhere between thresholds
  start_spread: 0.5             # [share] of that range, in which they start
  leak_hz: 0.005                # [events/s per pixel] periodic ON events
  shot_hz: 0.01                 # [events/s per pixel] random events in black
  max_rate: 1066000000.0        # [events/s] that can leave; 0 is no limit

input:
  interpolate: "auto"           # [steps per interval] default for --interpolate
