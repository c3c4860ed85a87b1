name: stored
time: {period: 1h, start: 2024-01-08, end: 2024-01-14, lateness: 5min}
input: {person: badge}
zones: {lobby: [m1], lab: [m2]}
privacy: {epsilon: 2, delta: 1e-6, unit: day, allowance: 3}
mechanism: {type: adaptive}
outputs:
  busy: {zones: each, filter: {type: moving_sum, window: 3h}}
