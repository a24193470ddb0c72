# Ablation of davis240: the four modes weigh the same
format_version: 1
extends: davis240

model:
  weights: "uniform"            # [name] of the modes: fractional, uniform or cascade
