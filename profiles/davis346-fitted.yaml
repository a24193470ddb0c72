# DAVIS346, fitted to the first 28 frames of one daylight recording of a road
# The recording is by the International Centre for Neuromorphic Systems, in the aedat package's test data.
# Fitted by `fracevent calibrate --interpolate 4`. It holds for that camera's biases and exposure.
# max_rate is the maker's.
format_version: 1
extends: davis346

model:
  tau_ref: 0.0003807            # [s] base time constant at intensity i_ref
  i_dark: 0.2904                # [intensity] dark offset, added to every pixel
  theta_on: 0.1384              # [log intensity] rise that fires an ON event
  theta_off: 0.1645             # [log intensity] fall that fires an OFF event

effects:
  delay: 0.002023               # [s] from a crossing to its event
  max_rate: 12000000.0          # [events/s] that can leave; 0 is no limit

input:
  fitted_tone: "linear"         # [name] of the frames that a fit saw: display, linear or both
  interpolate: "4"              # [steps per interval] default for --interpolate
