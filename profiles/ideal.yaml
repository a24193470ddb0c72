# An ideal pixel: an event at each step of log intensity, with no memory and no noise
format_version: 1

model:
  alpha: 1.0                    # [no unit] fractional order; lower spreads the memory wider
  modes: 1                      # [count] relaxation modes per pixel
  tau_ref: 1.0e-09              # [s] base time constant at intensity i_ref
  tau_min: 1.0e-09              # [s] lower bound of the base time constant
  tau_max: 1.0e-09              # [s] upper bound of the base time constant
  theta_on: 0.2                 # [log intensity] rise that fires an ON event
  theta_off: 0.2                # [log intensity] fall that fires an OFF event
