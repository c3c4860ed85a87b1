# The paper's application, on the simulated building. building.py runs it.
name: building
time: {period: 3min, start: 2024-03-04, end: 2024-03-11}
input: {time: time, sensor: sensor}
zones: building-zones.csv
privacy:
  epsilon: 1.6094379124341003  # ln 5
  delta: 0.05  # the paper's; far too large for a real release
  events_per_visit: 4
  calibration: kappa  # the paper's; leave it out for 40% less squared error
outputs:
  last_hour:
    zones: [z1, z2, z3, z4, z5]
    filter: {type: moving_average, window: 1h, lag: 1}
  smoothed:
    zones: [z5, z6, z7, z8, z9, z10, z11, z12]
    filter: {type: gaussian, window: 21, std: 2.6501}
  forecast:
    zones: all
    filter: {type: forecast, from: 60min, to: 90min, method: armax}
mechanism: {type: zfe}
