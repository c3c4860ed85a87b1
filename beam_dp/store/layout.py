"""Which rows a release has, with their times and their coverage. It depends on the spec alone.

Each output has a row for each period, except that a total has one for each interval. That row is
published with the interval's last period, and has the time of its start.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from beam_dp.mechanisms.common import fir
from beam_dp.mechanisms.common.finish import add_up
from beam_dp.spec.clock import Clock
from beam_dp.spec.filters import Filter
from beam_dp.spec.types import Spec

PERIODS_KEY = b"beam_dp.periods"  # in a file whose number of rows does not tell
_SCHEMA = pa.schema(
    [
        ("time", pa.timestamp("us", "UTC")),
        ("output", pa.string()),
        ("value", pa.float64()),
        ("stderr", pa.float64()),
    ]
)
_FINE = 2.0**10  # shares of time are filtered in these units, to keep their digits


@dataclasses.dataclass(frozen=True, repr=False)
class Rows:
    """In the order of their periods, and then of their outputs. NaN stands for null."""

    times: np.ndarray
    outputs: np.ndarray  # numbers
    columns: Sequence[np.ndarray]  # value, stderr, and perhaps coverage


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    spec: Spec

    def __reduce__(self) -> tuple[type, tuple[Spec]]:  # without what is cached
        return Layout, (self.spec,)

    @property
    def has_nulls(self) -> bool:
        hides = (o.hide_below is not None or o.statistic == "mean" for o in self.spec.outputs)
        return bool(self.spec.outages) or any(hides)

    @functools.cached_property
    def _totals(self) -> dict[Clock, list[int]]:
        found: dict[Clock, list[int]] = {}
        for number, output in enumerate(self.spec.outputs):
            if output.is_total and output.interval != self.spec.time.length:
                found.setdefault(self.spec.time.by(str(output.interval)), []).append(number)
        return found

    def present(
        self, outputs: np.ndarray, first: int, periods: int
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """For periods × outputs: each row's time, and whether it is there. None if all are."""
        clock = self.spec.time
        times = np.repeat(clock.times(first, periods), len(outputs)).reshape(periods, len(outputs))
        present = np.ones(times.shape, bool) if self._totals else None
        for intervals, numbers in self._totals.items():
            assert present is not None
            own, (within, _) = (
                np.isin(outputs, numbers),
                clock.places_in(intervals, first, periods + 1),
            )
            is_last = (within[1:] > within[:-1]) | (
                np.arange(first, first + periods) + 1 == clock.periods
            )
            times[:, own], present[:, own] = (
                intervals.start_of(within[:-1])[:, None],
                is_last[:, None],
            )
        return times, present

    def count(self, first: int, stop: int) -> int:
        """The rows of some periods."""
        rows = (stop - first) * len(self.spec.outputs)
        for numbers in self._totals.values():
            present = self.present(np.array(numbers[:1]), first, stop - first)[1]
            rows -= len(numbers) * (stop - first - int(np.sum(present)))  # type: ignore[arg-type]
        return rows

    def periods_of(self, times: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The periods with which these rows are published."""
        clock = self.spec.time
        periods = clock.period_of(times)
        for intervals, numbers in self._totals.items():
            own = np.isin(outputs, numbers)
            ends = intervals.start_of(intervals.period_of(times[own]) + 1)
            periods[own] = clock.period_of(np.clip(ends, None, clock.stop or 1 << 62) - 1)
        return periods

    def rows(self, outputs: np.ndarray, first: int, values: np.ndarray, stderr: np.ndarray) -> Rows:
        """From arrays of these outputs × the periods from `first` on."""
        periods, columns = values.shape[1], [values, stderr]
        if self.spec.outages:
            coverage = self._coverage(outputs, first, periods)
            columns = [*(np.where(coverage > 0, each, np.nan) for each in columns), coverage]
        times, present = self.present(outputs, first, periods)
        flat = [times.ravel(), np.tile(outputs, periods), *(each.T.ravel() for each in columns)]
        times, numbers, *rest = (
            flat if present is None else [each[present.ravel()] for each in flat]
        )
        return Rows(times, numbers, rest)

    def table(self, first: int, values: np.ndarray, stderr: np.ndarray) -> pa.Table:
        rows = self.rows(np.arange(len(values), dtype=np.int32), first, values, stderr)
        names = pa.array(self.spec.output_names, pa.string()).take(rows.outputs)
        columns = [pa.array(each, from_pandas=self.has_nulls) for each in rows.columns]
        schema = (
            _SCHEMA.append(pa.field("coverage", pa.float64())) if self.spec.outages else _SCHEMA
        )
        if self._totals:
            schema = schema.with_metadata({PERIODS_KEY: str(values.shape[1])})
        return pa.table([rows.times, names, *columns], schema=schema)

    def _coverage(self, outputs: np.ndarray, first: int, periods: int) -> np.ndarray:
        """The share of each value's sensor time that was measured, weighted as the value is."""
        spec, outages, clock = self.spec, self.spec.outages, self.spec.time
        assert outages
        broken, sizes = (
            {sensor for sensor, _, _ in outages.listed},
            list(map(len, spec.zones.values())),
        )
        hit = {
            zone
            for zone, sensors in enumerate(spec.zones.values())
            if not broken.isdisjoint(sensors)
        }
        coverage = np.ones((len(outputs), periods))
        for row, output in enumerate(spec.outputs[number] for number in outputs.tolist()):
            if not periods or all(hit.isdisjoint(term.zones) for term in output.terms):
                continue
            sums = np.zeros((2, periods))  # of the time that was measured, and of all time
            for term in output.terms:
                kernel, places = _kernel(term.filter), None
                if output.interval:
                    places = clock.places_in(clock.by(output.interval), first, periods)[1]
                elif term.filter.type == "running_total":
                    places = np.arange(first, first + periods)
                begun = 0 if places is None else int(places[0])
                low = max(first - begun - kernel.taps.shape[2] + 1, 0)
                weights = np.abs(term.weights) * [sizes[zone] for zone in term.zones]
                own = [i for i, zone in enumerate(term.zones) if zone in hit]
                shares = outages.in_periods(
                    [term.zones[i] for i in own], clock, low, first + periods - low
                )
                lost = functools.reduce(
                    np.add,
                    (weights[own] / weights.sum())[:, None] * (1 - shares),
                    np.zeros(shares.shape[1]),
                )
                inputs = _FINE * np.array([1 - lost, np.ones(len(lost))])
                made = np.vstack([kernel.apply(each[None], begun + periods) for each in inputs])
                if places is not None:
                    made = add_up(made, np.append(np.arange(begun), places))
                sums += weights.sum() * made[:, begun:]
            np.divide(sums[0], sums[1], out=coverage[row], where=sums[1] > 0)
        return coverage.round(6)


@functools.lru_cache(maxsize=64)
def _kernel(filter_: Filter) -> fir.Kernel:
    return fir.Kernel(
        np.abs(np.ones(1) if filter_.type == "forecast" else filter_.taps())[None, None]
    )
