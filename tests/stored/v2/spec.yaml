name: stored
time: {period: 1h, start: 2024-01-08, end: 2024-01-10}
input: {person: badge}
zones: {lobby: [m1], lab: [m2]}
privacy: {epsilon: 2, delta: 1e-6, events_per_visit: 1, visits_per_zone: 2}
outputs:
  busy: {zones: all, filter: {type: moving_sum, window: 3h}}
