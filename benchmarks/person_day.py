"""A person-day on Citi Bike: beam-dp beside PipelineDP at its best, against all trips."""

import itertools
import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

import beam_dp
from beam_dp.evaluation.compare import true_values
from beam_dp.evaluation.tune import Tuner
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import read_table
from benchmarks import measure
from benchmarks.peers import PEER
from benchmarks.workloads import Workloads
from testbed import real_logs

_RUNS = 5
_POOLS = np.array([0, 1, 0, 0])  # all zones but the waterfront feed the outputs alike
_KINDS, _PARTITIONS, _EACH = ("LAPLACE", "GAUSSIAN"), (2, 3, 4, 5, 6, 8, 10), (1, 2)


def _error(values: np.ndarray, truth: np.ndarray) -> float:
    return float(((values - truth) ** 2).mean(axis=1).sum())


def _pipelinedp(work: Workloads, spec: beam_dp.Spec, log: pd.DataFrame, truth: np.ndarray) -> float:
    """Its settings are chosen on the very month that it is measured on, which favours it."""
    periods, zones = spec.time.require_periods(), spec.to_dict()["zones"]
    zone_of = {int(s): zone for zone, sensors in enumerate(zones.values()) for s in sensors}
    trips = log[log["Start Station ID"].isin(zone_of)]
    since = pd.to_datetime(trips["Start Time"]) - pd.Timestamp("2016-07-01")
    zone, period = trips["Start Station ID"].map(zone_of), since // pd.Timedelta("15min")
    source, result = work.folder / "trips.parquet", work.folder / "noisy.npy"
    columns = {
        "person_day": trips["Bike ID"] * 100 + since.dt.days,
        "per zone": zone * periods + period,
        "pooled": _POOLS[zone] * periods + period,
    }
    pd.DataFrame(columns).to_parquet(source)

    def errors(settings: list[Any], rows: int) -> list[float]:
        measure.process([*PEER, "bounded", source, rows * periods, result, json.dumps(settings)])
        noisy = np.pad(np.load(result), ((0, 0), (0, (len(zones) - rows) * periods)))
        return [_error(true_values(spec, None, each.reshape(-1, periods)), truth) for each in noisy]

    found = []
    for column, rows in (("per zone", len(zones)), ("pooled", 2)):
        grid = list(itertools.product([column], _KINDS, _PARTITIONS, _EACH))
        best = grid[int(np.argmin(errors(grid, rows)))]
        found.append(float(np.mean(errors([best] * _RUNS, rows))))
        print(f"| PipelineDP, {', '.join(map(str, best))} | {found[-1]:,.0f} |", flush=True)
    return min(found)


def _ours(mechanism: str, log: pd.DataFrame, truth: np.ndarray) -> float:
    """Its settings are tuned on the month before."""
    document = real_logs.real_spec("citibike").to_dict()
    document["input"]["person"] = "Bike ID"
    document["privacy"] = {"epsilon": 1, "delta": 1e-6, "unit": "day", "allowance": 6}
    document["mechanism"] = {"type": mechanism}
    spec = beam_dp.Spec.from_dict(document)
    june = pa.Table.from_pandas(pd.read_csv(real_logs.shared("data/citibike-2016-06.csv.gz")))
    tuner = Tuner(spec, read_table(june, Decoder(spec, True)))
    privacy = tuner.to_paste(tuner.best()[0])
    plan = beam_dp.design(beam_dp.Spec.from_dict(document | {"privacy": privacy}))
    runs = (beam_dp.release(plan, log, insecure_seed=seed)["value"] for seed in range(_RUNS))
    error = float(
        np.mean([_error(run.to_numpy().reshape(-1, len(truth)).T, truth) for run in runs])
    )
    print(f"| {mechanism}, allowance {privacy['allowance']} | {error:,.0f} |", flush=True)
    return error


def person_day(work: Workloads) -> None:
    if not real_logs.SHARED.exists():
        return
    spec, log = real_logs.real_spec("citibike"), pd.read_csv(real_logs.real_log("citibike"))
    truth = true_values(spec, None, real_logs.real_counts("citibike"))
    print(f"\n| A person-day on Citi Bike, {len(log):,} trips | Squared error |")
    theirs = _pipelinedp(work, spec, log, truth)
    _ours("zfe", log, truth)
    measure.at_most("Adaptive / PipelineDP", _ours("adaptive", log, truth), theirs, 0.6, "")
