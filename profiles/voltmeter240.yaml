# DVS-Voltmeter's pixel, with its constants for the DVS240
format_version: 1

sensor:
  width: 240                    # [pixels] width for --resize sensor
  height: 180                   # [pixels] height for --resize sensor

model:
  kind: "voltmeter"             # [name] pixel model: fracevent or a baseline
  theta_on: 1.0                 # [log intensity] rise that fires an ON event
  theta_off: 1.0                # [log intensity] fall that fires an OFF event

voltmeter:
  k1: 4.42411                   # [V] drift from a relative change of brightness
  k2: 23.0                      # [gray, white = 255] dark offset
  k3: 0.0002                    # [V sqrt(gray/us)] photon noise
  k4: 1.0e-07                   # [V/us] constant leak
  k5: 5.0e-08                   # [V/us per gray] leak caused by light
  k6: 1.0e-05                   # [V/sqrt(us)] constant noise
