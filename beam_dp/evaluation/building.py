"""Simulates the paper's building: people who walk past 213 motion detectors in 15 zones.

The detectors line the corridors of two floors. A trip starts at someone's desk or at the
entrance, and trips each detector on its way once. Each day has a seed of its own, so any range
of days can be made alone.
"""

import datetime as dt
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from beam_dp.spec.clock import HOUR, SECOND, to_micros

SENSORS, ZONES = 213, 15
_STAIRS = 107  # the first detector of the upper floor
_ENTRANCE, _KITCHEN = 0, 64
_TRIPS_PER_WORKING_DAY = 3850  # about 25 million events a year
_SLOTS = 480
_PEOPLE_PER_DETECTOR = 8  # who have their desks near it
PEOPLE = SENSORS * _PEOPLE_PER_DETECTOR


def zones() -> dict[str, list[str]]:
    runs = np.array_split(np.arange(1, SENSORS + 1), ZONES)
    return {f"z{number}": [str(s) for s in run] for number, run in enumerate(runs, 1)}


def spec(start: dt.date, days: int) -> dict[str, Any]:
    """The paper's application: its three outputs, at its privacy level."""
    names = list(zones())
    return {
        "name": "building",
        "time": {"period": "3min", "start": str(start), "end": str(start + dt.timedelta(days))},
        "input": {"time": "time", "sensor": "sensor"},
        "zones": zones(),
        "privacy": {"epsilon": float(np.log(5)), "delta": 0.05, "events_per_visit": 4},
        "outputs": {
            "last_hour": {
                "zones": names[:5],
                "filter": {"type": "moving_average", "window": "1h", "lag": 1},
            },
            "smoothed": {
                "zones": names[4:12],
                "filter": {"type": "gaussian", "window": 21, "std": 2.6501},
            },
            "forecast": {
                "zones": "all",
                "filter": {"type": "forecast", "from": "60min", "to": "90min", "method": "armax"},
            },
        },
    }


def person_day_spec(start: dt.date, days: int) -> dict[str, Any]:
    """The same building, with each person's day protected. It needs `simulate(people=True)`."""
    names = list(zones())
    return (
        spec(start, days)
        | {
            "input": {"time": "time", "sensor": "sensor", "person": "badge"},
            "privacy": {
                "epsilon": 3,
                "delta": 1e-6,
                "unit": "day",
                "allowance": 236,  # this and the noise are from `beam-dp tune`, on earlier days
                "noise": "laplace",
            },
            "mechanism": {"type": "adaptive"},
            "outputs": {
                "last_hour": {"zones": "all", "filter": {"type": "moving_sum", "window": "1h"}},
                "ground_floor": {
                    "zones": names[:7],
                    "filter": {"type": "exponential", "half_life": "30min"},
                },
            },
        }
    )


def _bump(hours: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((hours - centre) / width) ** 2)


def _day(day: dt.date, seed: int, traffic: float, people: bool) -> pa.Table:
    rng = np.random.default_rng([seed, day.toordinal()])
    hours = (np.arange(_SLOTS) + 0.5) * 24 / _SLOTS
    shift = rng.normal(0, 0.25)
    present = (
        1 / (1 + np.exp(2.2 * (8.7 + shift - hours))) / (1 + np.exp(1.3 * (hours - 17.8 - shift)))
    )
    shape = present * (1 + 0.6 * _bump(hours, 12.3, 0.5) + 0.4 * _bump(hours, 15.3, 0.3)) + 0.002
    # Meetings and visitors: a slow random swell on top of the daily rhythm.
    swell = np.convolve(rng.standard_normal(_SLOTS + 29), np.hanning(30), "valid") / 3.3
    level = traffic * rng.lognormal(0, 0.15) * (0.06 if day.weekday() >= 5 else 1)
    trips = rng.poisson(
        _TRIPS_PER_WORKING_DAY * level * shape / shape.sum() * np.exp(0.25 * swell - 0.03)
    )
    slot = np.repeat(np.arange(_SLOTS), trips)
    began = ((slot + rng.random(len(slot))) * (24 * HOUR / _SLOTS)).astype(np.int64)

    desk = rng.integers(0, SENSORS, len(slot))
    goal = np.clip(desk + rng.normal(0, 18, len(slot)).astype(int), 0, SENSORS - 1)
    errand = rng.random(len(slot))
    goal = np.where(errand < 0.10, _KITCHEN, np.where(errand < 0.16, _ENTRANCE, goal))
    goal = np.where(errand > 0.95, _STAIRS, goal)
    outward = rng.random(len(slot)) < 0.5
    origin, goal = np.where(outward, desk, goal), np.where(outward, goal, desk)

    lengths = np.abs(goal - origin) + 1
    trip = np.repeat(np.arange(len(slot)), lengths)
    step = np.arange(len(trip)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    pace = rng.uniform(1.5, 3, len(slot)) * SECOND
    times = (began[trip] + (step * pace[trip]).astype(np.int64)) // 1000
    sensors = origin[trip] + np.sign(goal - origin)[trip] * step + 1
    order = np.argsort(times, kind="stable")
    order = order[times[order] < 24 * HOUR // 1000]
    midnight = to_micros(dt.datetime.combine(day, dt.time(), dt.UTC)) // 1000
    time = pa.array(times[order] + midnight, pa.timestamp("ms"))
    columns = {"time": time, "sensor": sensors[order].astype(np.int16)}
    if people:
        walker = desk * _PEOPLE_PER_DETECTOR + rng.integers(0, _PEOPLE_PER_DETECTOR, len(slot))
        columns["badge"] = (walker + 1).astype(np.int32)[trip[order]]
    return pa.table(columns)


def simulate(
    start: dt.date, days: int, seed: int = 0, traffic: float = 1.0, people: bool = False
) -> Iterator[pa.Table]:
    """A table of time (UTC) and sensor for each day, in the order of time. With `people`, each
    event also has the `badge` of one of 1,704 people."""
    return (_day(start + dt.timedelta(day), seed, traffic, people) for day in range(days))
