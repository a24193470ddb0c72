# DAVIS240C, fitted to the first 40 frames of the Event Camera Dataset's slider_depth
# The recording is by Mueggler, Rebecq, Gallego, Delbruck and Scaramuzza, 2017.
# Fitted by `fracevent calibrate --interpolate 4`. It holds for that camera's biases and exposure.
# max_rate is the maker's.
format_version: 1
extends: davis240

model:
  tau_ref: 0.0005388            # [s] base time constant at intensity i_ref
  i_dark: 0.01429               # [intensity] dark offset, added to every pixel
  theta_on: 0.678               # [log intensity] rise that fires an ON event
  theta_off: 0.4565             # [log intensity] fall that fires an OFF event

effects:
  delay: 0.00141                # [s] from a crossing to its event
  max_rate: 12000000.0          # [events/s] that can leave; 0 is no limit

input:
  fitted_tone: "linear"         # [name] of the frames that a fit saw: display, linear or both
  interpolate: "4"              # [steps per interval] default for --interpolate
