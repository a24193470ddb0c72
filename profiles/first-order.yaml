# Ablation of davis240: a single mode
format_version: 1
extends: davis240

model:
  modes: 1                      # [count] relaxation modes per pixel
