"""Specs, logs and independent reference computations that several tests use."""

import copy
import dataclasses
import functools
import json
import math
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.signal
import yaml

import beam_dp
from beam_dp.jobs import engine
from beam_dp.jobs.gather import Gatherer
from beam_dp.jobs.local import fit_pieces
from beam_dp.logs import reading
from beam_dp.logs.rows import Decoder
from beam_dp.privacy.counting import sum_cells
from beam_dp.privacy.keys import make_key
from beam_dp.storage.local import Storage

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
START = pd.Timestamp("2024-01-01", tz="UTC")
PERIOD = pd.Timedelta("3min")
PAPER_PRIVACY = {"epsilon": math.log(5), "delta": 0.05, "events_per_visit": 4}

_BASE = {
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


def spec_dict(**changes):
    """A small spec. Zones and outputs are replaced, and other sections merged."""
    spec = copy.deepcopy(_BASE)
    for key, value in changes.items():
        spec[key] = value if key in ("zones", "outputs", "name") else spec.get(key, {}) | value
    return spec


def make_spec(**changes):
    return beam_dp.Spec.from_dict(spec_dict(**changes))


def write_spec(folder, file="spec.yaml", **changes):
    (folder / file).write_text(yaml.safe_dump(spec_dict(**changes), sort_keys=False))
    return folder / file


def end_after(periods):
    return {"end": str(START + periods * PERIOD)}


def one_output(filter_, zones="all"):
    return {"y": {"zones": zones, "filter": filter_}}


def numbered_zones(count):
    return {f"z{i}": [f"s{i}"] for i in range(1, count + 1)}


def events(rows=600, periods=120, seed=0, sensors=("m1", "m2", "m3", "m4")):
    """Random events at whole seconds, in the order of time."""
    rng = np.random.default_rng(seed)
    seconds = np.sort(rng.integers(0, periods * 180, rows))
    return pd.DataFrame(
        {"time": START + pd.to_timedelta(seconds, "s"), "sensor": rng.choice(sensors, rows)}
    )


def ordered(frame):
    frame = frame.assign(time=pd.to_datetime(frame["time"], utc=True).astype("datetime64[us, UTC]"))
    return frame[["time", "output", "value", "stderr"]].sort_values(
        ["time", "output"], ignore_index=True
    )


def assert_same_release(a, b):
    a, b = (pd.read_parquet(x) if isinstance(x, Path) else x for x in (a, b))
    assert len(a)
    pd.testing.assert_frame_equal(ordered(a), ordered(b), check_exact=True)


def read_counts(spec, *paths):
    """The counts that the readers find in files: zones × periods."""
    gathered = Gatherer(spec).add_pieces(_pieces(spec, paths)).result()
    return gathered.screened(spec)[1].dense(range(len(spec.zones)), 0, spec.time.periods)


def _pieces(spec, paths):
    files = reading.find_files([str(path) for path in paths], Storage())
    return reading.read_files(files, Decoder(spec), Storage())


def run_on_counts(plan, counts, seed=1):
    """The estimates that the real pre-filter, noise and post-filter make of counts."""
    zone, period = np.nonzero(counts)
    cells = sum_cells(zone, period, counts[zone, period])
    _, signal = engine.privatize(plan, cells, counts.shape[1], make_key("", insecure_seed=seed))
    return engine.postfilter(plan, signal)[1]


def reference_filter(f, u):
    """A spec's filter by its definition, with durations in periods, by way of SciPy."""
    if f["type"] == "running_total":
        return np.cumsum(u)
    b, a = [1], [1]
    if f["type"].startswith("moving"):
        height = 1 if f["type"] == "moving_sum" else 1 / f["window"]
        b = [0] * f.get("lag", 0) + [height] * f["window"]
    elif f["type"] == "gaussian":
        b = scipy.signal.windows.gaussian(f["window"], f["std"])
        b = b / b.sum()
    elif f["type"] == "exponential":
        pole = 2 ** (-1 / f["half_life"])
        b, a = [1 - pole], [1, -pole]
    elif f["type"] != "count":
        b, a = f.get("taps", f.get("b")), f.get("a", [1])
    return scipy.signal.lfilter(b, a, np.asarray(u, float))


def reference_outputs(spec, counts):
    return np.array(
        [
            sum(
                reference_filter(
                    {"type": t.filter.type, **dict(t.filter.settings)},
                    np.array(t.weights) @ counts[list(t.zones)],
                )
                for t in output.terms
            )
            for output in spec.outputs
        ]
    )


def measured_mse(plan, counts, seeds=(1,)):
    truth = reference_outputs(plan.spec, counts)
    return np.mean(
        [((run_on_counts(plan, counts, s).values - truth) ** 2).mean(1).sum() for s in seeds]
    )


def planned_mse(plan):
    return sum(rmse**2 for rmse in plan.rmse.values())


def hand_model(document):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.json")
        path.write_text(json.dumps({"format_version": 1, "period": "3min"} | document))
        return beam_dp.Model.from_file(path)


def ar_model(zones, pole=0.9, variance=4.0, correlation=0.0, mean=50.0, **more):
    """Zones that each follow x[t] = pole·x[t − 1] + e[t]."""
    zones = list(zones)
    groups = []
    for members in [zones] if correlation else [[zone] for zone in zones]:
        identity = np.eye(len(members))
        covariance = variance * (correlation + (1 - correlation) * identity)
        lags = [{"from": 1, "to": 1, "coefficients": (pole * identity).tolist()}]
        groups.append({"zones": members, "covariance": covariance.tolist(), "lags": lags})
    return hand_model({"zones": zones, "mean": [mean] * len(zones), "groups": groups} | more)


def ar_counts(zones, periods, pole=0.9, variance=4.0, correlation=0.0, mean=50.0, seed=0):
    rng = np.random.default_rng(seed)
    shocks = math.sqrt(1 - correlation) * rng.standard_normal((zones, periods + 200))
    shocks += math.sqrt(correlation) * rng.standard_normal(periods + 200)
    deviations = scipy.signal.lfilter([math.sqrt(variance)], [1, -pole], shocks)[:, 200:]
    return np.maximum(np.rint(mean + deviations), 0).astype(np.int64)


def paper_spec(periods=2000, **changes):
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


def with_privacy(spec, **changes):
    return dataclasses.replace(spec, privacy=dataclasses.replace(spec.privacy, **changes))


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the real logs are not beside this checkout ({name})")
    return SHARED / name


_LOGS = {
    "muenster": ("muenster-2025.csv.gz", ["muenster-2024.csv.gz"]),
    "citibike": (
        "citibike-2016-07.csv.gz",
        [f"citibike-2016-0{month}.csv.gz" for month in (4, 5, 6)],
    ),
    "casas": ("casas-apartment.txt", []),
}
_CASAS_HISTORY_DAYS = 20


def real_log(name):
    return shared(f"data/{_LOGS[name][0]}")


@functools.cache
def real_spec(name):
    """The shared spec. CASAS has one month, so its first days are set aside as history."""
    document = beam_dp.Spec.from_file(shared(f"specs/{name}.yaml")).to_dict()
    if name == "casas":
        document["time"]["start"] = str(
            pd.Timestamp("2011-06-15") + pd.Timedelta(days=_CASAS_HISTORY_DAYS)
        )
    return beam_dp.Spec.from_dict(document)


@functools.cache
def real_counts(name):
    return read_counts(real_spec(name), real_log(name))


@functools.cache
def fitted(name):
    spec = real_spec(name)
    if name != "casas":
        return fit_pieces(spec, _pieces(spec, [shared(f"data/{file}") for file in _LOGS[name][1]]))
    log = pd.read_csv(real_log(name), sep=" ", names=spec.input.columns)
    return beam_dp.fit(spec, pa.Table.from_pandas(log[log["date"] < spec.time.label(0)[:10]]))
