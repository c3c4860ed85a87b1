"""The batch job against the floor, across mechanisms, and as the work grows."""

import datetime as dt
import functools
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import beam_dp
from beam_dp.evaluation import building
from benchmarks import measure
from benchmarks.measure import at_most, show
from benchmarks.workloads import START, YEAR, Workloads

_DIRECT = "--runner=DirectRunner"


def _floor(path: Path) -> None:
    """pyarrow reads the file and numpy counts it, on one core and with no checks."""
    if path.suffix == ".parquet":
        table = pq.read_table(path, use_threads=False)
    else:
        types = pyarrow.csv.ConvertOptions(
            column_types={"time": pa.timestamp("ms"), "sensor": pa.int16()}
        )
        table = pyarrow.csv.read_csv(
            path, pyarrow.csv.ReadOptions(use_threads=False), convert_options=types
        )
    sizes = [len(sensors) for sensors in building.zones().values()]
    zone_of = np.repeat([0, *range(building.ZONES)], [1, *sizes])
    periods = (
        table["time"].cast(pa.int64()).to_numpy() - np.datetime64(START, "ms").astype(int)
    ) // 180_000
    np.bincount(periods * building.ZONES + zone_of[table["sensor"].to_numpy()])


def floor(work: Workloads) -> None:
    spec = work.spec()
    show("Events in the year", f"{pq.read_metadata(work.log()).num_rows:,}")
    show("Beam's import, left out of all job times", f"{measure.beam_import():.2f} s")
    for kind in ("parquet", "csv"):
        log = work.log(kind)
        base = measure.median(lambda: measure.timed(lambda: _floor(log)), 5)  # noqa: B023
        ours = measure.job(spec, "--input", log, _DIRECT, repeats=5)
        at_most(f"Zero-forcing / floor, {kind}", ours.seconds, base.seconds, 3)
        size = f"one {kind} file of {log.stat().st_size >> 20} MB"
        show(
            f"Peak memory, {size}", f"{ours.megabytes:.0f} MB", "under 1 GB", ours.megabytes < 1024
        )


def mechanisms(work: Workloads) -> None:
    spec, model = work.spec(), work.folder / "model.json"
    history = work.log(start=START - dt.timedelta(YEAR))
    fit = measure.command("fit", spec, "--public-history", history, "--output", model).seconds
    show("Fitting a year of 15 zones", f"{fit:.1f} s", "under 60 s", fit < 60)
    base = measure.job(spec, "--input", work.log(), _DIRECT).seconds
    for mechanism, limit in (("wiener", 1.5), ("decision_feedback", 3)):
        parsed = beam_dp.Spec.from_file(spec)
        designing = functools.partial(beam_dp.design, parsed, model=model, mechanism=mechanism)
        design = measure.timed(designing).seconds
        show(f"Designing {mechanism}", f"{design:.1f} s", "under 60 s", design < 60)
        job = [spec, "--input", work.log(), "--model", model, "--mechanism", mechanism, _DIRECT]
        at_most(
            f"{mechanism} / zero-forcing, with its design", measure.job(*job).seconds, base, limit
        )


def scaling(work: Workloads) -> None:
    year = work.spec()
    full = measure.job(year, "--input", work.log(), _DIRECT)
    more = measure.job(year, "--input", work.log(traffic=10), _DIRECT, repeats=1)
    at_most("Ten times the events: time", more.seconds, full.seconds, 11)
    at_most("Ten times the events: memory", more.megabytes, full.megabytes, 1.05, "MB")
    longer = measure.job(
        work.spec(10 * YEAR), "--input", work.log(days=10 * YEAR, traffic=0.1), _DIRECT, repeats=1
    )
    at_most("Ten times the periods: time", longer.seconds, full.seconds, 11)
    few, many = (
        measure.job(spec, "--input", log, _DIRECT, repeats=1)
        for spec, log in (work.many_zones(zones, 5_000_000) for zones in (1000, 10_000))
    )
    at_most("Ten times the zones (1,000 to 10,000): time", many.seconds, few.seconds, 11)
    show(
        "10,000 zones with an output each, for a week",
        f"{many.seconds:.1f} s, {many.megabytes:.0f} MB",
    )


def nights(work: Workloads) -> None:
    spec = work.spec(None)
    job = [
        "run",
        spec,
        "--output",
        work.folder / "nightly",
        "--state",
        work.folder / "state",
        _DIRECT,
    ]

    def night(day: int) -> float:
        date = START + dt.timedelta(day)
        log = work.log(days=1, start=date)
        return measure.command(*job, "--input", log, "--until", date + dt.timedelta(1)).seconds

    early = [night(day) for day in range(4)][1:]
    measure.command(*job, "--input", work.log(), "--until", START + dt.timedelta(YEAR - 1))
    late = [night(day) for day in range(YEAR - 1, YEAR + 2)]
    at_most("A night after a year / after a day", sorted(late)[1], sorted(early)[1], 1.1)
