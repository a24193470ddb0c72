# The closest to a camera for ordinary footage: video's pixel, with the motion between frames
format_version: 1
extends: video

effects:
  random_start: true            # [true or false] pixels start anywhere between thresholds

input:
  interpolate: "auto"           # [steps per interval] default for --interpolate
  scene_cuts: "reset"           # [name] default for --scene-cuts
  repeats: "drop"               # [name] default for --repeats
  deinterlace: true             # [true or false] default for --deinterlace
