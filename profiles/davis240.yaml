# DAVIS240 series, as the FracEvent paper fitted it to DAVIS240C recordings
# These are the paper's values exactly, and they stay so.
format_version: 1

sensor:
  width: 240                    # [pixels] width for --resize sensor
  height: 180                   # [pixels] height for --resize sensor

model:
  alpha: 0.76                   # [no unit] fractional order; lower spreads the memory wider
  modes: 4                      # [count] relaxation modes per pixel
  relaxation_log_range: 3.0     # [natural log] modes span tau * exp(-range .. +range)
  tau_ref: 0.0025               # [s] base time constant at intensity i_ref
  tau_min: 5.0e-05              # [s] lower bound of the base time constant
  tau_max: 0.03                 # [s] upper bound of the base time constant
  i_ref: 0.5                    # [intensity, white = 1] where tau equals tau_ref
  beta: 1.0                     # [no unit] how steeply darkness slows a pixel
  i_dark: 0.001                 # [intensity] dark offset, added to every pixel
  eps: 1.0e-06                  # [intensity] keeps the logarithm finite at black
  gain: 1.0                     # [no unit] voltage gain; divides both thresholds
  theta_on: 0.5625              # [log intensity] rise that fires an ON event
  theta_off: 0.4                # [log intensity] fall that fires an OFF event

solver:
  root_bisection_steps: 12      # [count] event times lie on a grid of interval / 2^steps
  max_events_per_interval: 64   # [events per pixel] above this, the interval is halved
  min_recursive_dt: 1.0e-06     # [s] an interval this short is not halved again
