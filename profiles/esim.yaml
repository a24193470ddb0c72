# ESIM's ideal pixel, with its program's defaults
format_version: 1

sensor:
  width: 240                    # [pixels] width for --resize sensor
  height: 180                   # [pixels] height for --resize sensor

model:
  kind: "esim"                  # [name] pixel model: fracevent or a baseline
  theta_on: 1.0                 # [log intensity] rise that fires an ON event
  theta_off: 1.0                # [log intensity] fall that fires an OFF event

esim:
  sigma_on: 0.021               # [log intensity] spread of theta_on, per interval
  sigma_off: 0.021              # [log intensity] spread of theta_off, per interval
  refractory: 0.0               # [s] events this soon after another are lost
  eps: 0.001                    # [intensity] dark offset, added to every pixel
