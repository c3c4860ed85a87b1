"""Peak memory of large jobs on the DirectRunner, and a year of people beside DuckDB."""

from functools import partial

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_dp.evaluation import building
from benchmarks import measure
from benchmarks.measure import at_most, show
from benchmarks.workloads import START, YEAR, Workloads

_DIRECT = "--runner=DirectRunner"
_FIRST_SIX = """
    SELECT count(*) FROM (
        SELECT sensor, time FROM read_parquet(?)
        QUALIFY row_number() OVER (PARTITION BY badge, time::DATE ORDER BY time) <= 6
    )"""


def _peak(what: str, cost: measure.Cost, limit: float) -> None:
    figure = f"{cost.megabytes:.0f} MB, {cost.seconds:.0f} s"
    show(what, figure, f"under {limit:g} GB", cost.megabytes < 1024 * limit)


def zones(work: Workloads) -> None:
    for count, days, events, limit in ((1000, YEAR, 1, 1), (10_000, 30, 5_000_000, 1.6)):
        spec, log = work.many_zones(count, events, days)
        cost = measure.job(spec, "--input", log, _DIRECT)
        _peak(f"{count:,} zones with an output each, for {days} days", cost, limit)


def wide(work: Workloads) -> None:
    rng, periods, log = np.random.default_rng(0), YEAR * 480, work.folder / "wide.parquet"
    times = np.datetime64(START, "ms") + np.arange(periods) * np.timedelta64(3, "m")
    counts = {f"s{i}": rng.integers(0, 5, periods, np.int16) for i in range(500)}
    pq.write_table(pa.table({"time": times, **counts}), log)
    spec = work.spec(
        input={"wide": True},
        zones={name: [name] for name in counts},
        outputs={"hour": {"zones": "each", "filter": {"type": "moving_sum", "window": "1h"}}},
    )
    _peak("A wide table of 500 sensors for a year", measure.job(spec, "--input", log, _DIRECT), 1.2)


def people(work: Workloads) -> None:
    stated = building.person_day_spec(START, YEAR)
    spec = work.spec(input=stated["input"], privacy=stated["privacy"] | {"allowance": 6})
    log = work.log(people=True)
    ours, theirs = measure.in_turns(
        partial(measure.job, spec, "--input", log, _DIRECT),
        lambda: measure.timed(lambda: duckdb.execute(_FIRST_SIX, [str(log)]).fetchall()),
    )
    at_most("A year with people and an allowance / DuckDB", ours.seconds, theirs.seconds, 2)
    _peak("A year with people", ours, 1.2)


def more_people(work: Workloads) -> None:
    stated = building.person_day_spec(START, YEAR)
    spec = work.spec(input=stated["input"], privacy=stated["privacy"] | {"allowance": 6})
    cost = measure.job(spec, "--input", work.log(traffic=10, people=True), _DIRECT)
    _peak("The same people with ten times the events", cost, 1.2)
