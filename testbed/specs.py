"""Small specs, and the paper's."""

import copy
import datetime as dt
import math
from typing import Any

import pandas as pd

import beam_dp
from beam_dp.evaluation import building

START = pd.Timestamp("2024-01-01", tz="UTC")
PERIOD = pd.Timedelta("3min")
PAPER_PRIVACY = {"epsilon": math.log(5), "delta": 0.05, "events_per_visit": 4}
ALLOWANCE = {"unit": "day", "allowance": 6, "events_per_visit": None}

_BASE: dict[str, Any] = {
    "name": "office",
    "time": {"period": "3min", "start": "2024-01-01", "end": "2024-01-01 06:00"},
    "input": {"time": "time", "sensor": "sensor"},
    "zones": {"lobby": ["m1", "m2"], "lab": ["m3"], "attic": ["m4"]},
    "privacy": {"epsilon": 1, "delta": 1e-6, "events_per_visit": 2},
    "outputs": {
        "hour": {"zones": ["lobby", "lab"], "filter": {"type": "moving_average", "window": "1h"}},
        "lab": {"zones": ["lab"], "filter": {"type": "exponential", "half_life": "6min"}},
    },
}


def spec_dict(**changes: Any) -> dict[str, Any]:
    """A small spec. Zones and outputs are replaced, and other sections merged."""
    spec = copy.deepcopy(_BASE)
    for key, value in changes.items():
        spec[key] = (
            value if key in ("zones", "outputs", "name", "outages") else spec.get(key, {}) | value
        )
    return spec


def make_spec(**changes: Any) -> beam_dp.Spec:
    return beam_dp.Spec.from_dict(spec_dict(**changes))


def end_after(periods: int) -> dict[str, str]:
    return {"end": str(START + periods * PERIOD)}


def one_output(filter_: dict[str, Any], zones: Any = "all") -> dict[str, Any]:
    return {"y": {"zones": zones, "filter": filter_}}


def numbered_zones(count: int) -> dict[str, list[str]]:
    return {f"z{i}": [f"s{i}"] for i in range(1, count + 1)}


def paper_spec(periods: int = 2000, **changes: Any) -> beam_dp.Spec:
    """The paper's first two outputs, at its privacy level."""
    zones = list(numbered_zones(15))
    outputs = {
        "y1": {"zones": zones[:5], "filter": {"type": "moving_average", "window": 20, "lag": 1}},
        "y2": {"zones": zones[4:12], "filter": {"type": "gaussian", "window": 21, "std": 2.6501}},
    }
    base = {
        "zones": numbered_zones(15),
        "outputs": outputs,
        "privacy": PAPER_PRIVACY,
        "time": end_after(periods),
    }
    return make_spec(**base | changes)


def building_spec(start: dt.date, days: int | None) -> dict[str, Any]:
    """The paper's first two outputs, and the same moving average over all 15 zones."""
    spec = building.spec(start, days or 1)
    spec["time"]["end"] = spec["time"]["end"] if days else None
    spec["privacy"] |= {"epsilon": 1.0, "delta": 1e-6}
    spec["outputs"]["building"] = spec["outputs"]["last_hour"] | {"zones": "all"}
    del spec["outputs"]["forecast"]
    return spec
