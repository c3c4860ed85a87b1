"""The real logs that lie beside a checkout, in ../shared. They are no part of the project."""

import datetime as dt
import functools
import unittest
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

import beam_dp
from beam_dp.evaluation import building
from beam_dp.jobs.gather import Gatherer
from beam_dp.jobs.local import fit_pieces
from beam_dp.logs import reading
from beam_dp.logs.pieces import Piece
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import read_table
from beam_dp.plan.design import bounding_prefilter
from beam_dp.storage.local import Storage
from testbed.specs import building_spec

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"


def read_counts(spec: beam_dp.Spec, *paths: Path) -> np.ndarray:
    """The counts that the readers find in files: zones × periods."""
    gathered = Gatherer(spec).add_pieces(_pieces(spec, paths)).result()
    return gathered.bounded(spec, bounding_prefilter(spec)).dense(
        range(len(spec.zones)), 0, spec.time.require_periods()
    )


def _pieces(spec: beam_dp.Spec, paths: Iterable[Path]) -> Iterator[Piece]:
    files = reading.find_files([str(path) for path in paths], Storage())
    return reading.read_files(files, Decoder(spec), Storage())


def shared(name: str) -> Path:
    if not (SHARED / name).exists():
        raise unittest.SkipTest(f"the real logs are not beside this checkout ({name})")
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


def real_log(name: str) -> Path:
    return shared(f"data/{_LOGS[name][0]}")


@functools.cache
def real_spec(name: str) -> beam_dp.Spec:
    """The shared spec. CASAS has one month, so its first days are set aside as history."""
    document = beam_dp.Spec.from_file(shared(f"specs/{name}.yaml")).to_dict()
    if name == "casas":
        document["time"]["start"] = str(
            pd.Timestamp("2011-06-15") + pd.Timedelta(days=_CASAS_HISTORY_DAYS)
        )
    return beam_dp.Spec.from_dict(document)


@functools.cache
def real_counts(name: str) -> np.ndarray:
    return read_counts(real_spec(name), real_log(name))


@functools.cache
def fitted(name: str) -> beam_dp.Model:
    spec = real_spec(name)
    if name != "casas":
        return fit_pieces(spec, _pieces(spec, [shared(f"data/{file}") for file in _LOGS[name][1]]))
    log = pd.read_csv(real_log(name), sep=" ", names=spec.input.columns)
    return beam_dp.fit(spec, pa.Table.from_pandas(log[log["date"] < spec.time.label(0)[:10]]))


@functools.cache
def accuracy_case(name: str) -> tuple[beam_dp.Spec, beam_dp.Model | None, np.ndarray]:
    """A log at epsilon 1 and delta 1e-6: its spec, a model of earlier days, and its counts."""
    if name == "casas-month":
        spec = beam_dp.Spec.from_file(shared("specs/casas.yaml"))
        return spec, None, read_counts(spec, real_log("casas"))
    if name != "building":
        return real_spec(name).with_privacy(epsilon=1, delta=1e-6), fitted(name), real_counts(name)
    start, days = dt.date(2024, 1, 1), 56
    spec = beam_dp.Spec.from_dict(building_spec(start, days))
    history, log = (
        pa.concat_tables(building.simulate(day, days))
        for day in (start - dt.timedelta(days), start)
    )
    cells = Gatherer(spec).add_pieces(read_table(log, Decoder(spec))).result().cells
    return (
        spec,
        beam_dp.fit(spec, history),
        cells.dense(range(building.ZONES), 0, spec.time.require_periods()),
    )
