# Ablation of davis240: a pixel that fired forgets its modes at the next frame
format_version: 1
extends: davis240

model:
  interval_reset: true          # [true or false] a pixel that fired loses its modes' memory
