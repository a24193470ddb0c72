# N-MNIST's set-up and camera, for pictures of 28x28, fitted to its first 60 training samples
# The recordings are by Orchard, Jayawant, Cohen and Thakor, 2015.
# Fitted by `scripts/nmnist_study.py fit`. The path is where the digit lies on the sensor.
format_version: 1
extends: davis240

sensor:
  width: 34                     # [pixels] width for --resize sensor
  height: 34                    # [pixels] height for --resize sensor

model:
  tau_ref: 0.000699             # [s] base time constant at intensity i_ref
  beta: 0.554                   # [no unit] how steeply darkness slows a pixel
  i_dark: 0.0594                # [intensity] dark offset, added to every pixel
  theta_on: 0.403               # [log intensity] rise that fires an ON event
  theta_off: 0.387              # [log intensity] fall that fires an OFF event

effects:
  mismatch: 0.0578              # [share of the threshold] its spread across pixels
  random_start: true            # [true or false] pixels start anywhere between thresholds
  refractory: 0.00121           # [s] events this soon after another are lost
  jitter: 0.000207              # [s] standard deviation of the delay
  leak_hz: 0.31                 # [events/s per pixel] periodic ON events

setup:
  blur: 0.6                     # [pixels] sigma of the lens's Gaussian blur
  invert: true                  # [true or false] the picture is shown as its negative
  border: 3                     # [pixels] black margin around it, before invert
  motion: "path"                # [name] default for --motion
  path: "0 -2.47 -1.76; 0.01 -2.51 -1.62; 0.02 -2.59 -1.17; 0.03 -2.65 -0.41; 0.04 -2.65 0.75; 0.05 -2.54 2.07; 0.06 -1.81 3.12; 0.07 -1.14 3.68; 0.08 -0.86 3.74; 0.09 -0.81 3.68; 0.1 -0.69 3.45; 0.11 -0.57 3.35; 0.12 -0.33 3.4; 0.13 0.18 3.08; 0.14 0.87 2.19; 0.15 1.44 0.93; 0.16 1.59 -0.29; 0.17 2.06 -1.3; 0.18 2.35 -1.7; 0.19 2.51 -1.77; 0.2 2.73 -1.58; 0.21 2.94 -1.58; 0.22 3.02 -1.66; 0.23 2.54 -1.71; 0.24 1.55 -1.58; 0.25 0.61 -1.59; 0.26 -0.51 -1.65; 0.27 -1.52 -1.73; 0.28 -2.07 -1.87; 0.29 -2.54 -1.86; 0.3 -2.65 -1.81; 0.31 -2.61 -1.8"  # [s, pixels] for motion path: a file of t, x, y, or its rows

input:
  inverse_gamma: true           # [true or false] raise intensities to the power 2.2
