# Ablation of davis240: both thresholds at their mean
format_version: 1
extends: davis240

model:
  theta_on: 0.48125             # [log intensity] rise that fires an ON event
  theta_off: 0.48125            # [log intensity] fall that fires an OFF event
