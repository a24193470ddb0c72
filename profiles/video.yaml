# For ordinary compressed footage: a dark offset against grain, and modest mismatch and noise
# It is fitted to no camera. The pixel lies between our two fits, and the noise is of the order
# that a still DAVIS346 has.
format_version: 1
extends: davis346

model:
  tau_ref: 0.0006               # [s] base time constant at intensity i_ref
  i_dark: 0.08                  # [intensity] dark offset, added to every pixel
  theta_on: 0.25                # [log intensity] rise that fires an ON event
  theta_off: 0.27               # [log intensity] fall that fires an OFF event

effects:
  mismatch: 0.05                # [share of the threshold] its spread across pixels
  leak_hz: 0.03                 # [events/s per pixel] periodic ON events
  shot_hz: 0.04                 # [events/s per pixel] random events in black

input:
  fitted_tone: "both"           # [name] of the frames that a fit saw: display, linear or both
