# Ablation of davis240: two stages in series, at tau / sqrt(5) and tau * sqrt(5)
format_version: 1
extends: davis240

model:
  modes: 2                      # [count] relaxation modes per pixel
  relaxation_log_range: 0.8047189562170501  # [natural log] modes span tau * exp(-range .. +range)
  weights: "cascade"            # [name] of the modes: fractional, uniform or cascade
