"""From events to counts per zone and period. Everything here is private."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np

from beam_dp.spec.series import SeriesTable
from beam_dp.spec.types import Spec

MILLION = 10**6
_COMPACT_AT = 1 << 20
_LARGEST = 1 << 44  # beyond the most events times the largest value


@dataclasses.dataclass(frozen=True, repr=False)
class Ids:
    """A column of 16-byte digests, as each row's place in a short table of them."""

    table: np.ndarray
    places: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> Ids:
        return Ids(self.table, self.places[rows])

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        return self.table.take(self.places)

    def is_empty(self) -> np.ndarray:
        return marked(self.table == b"", self.places)


def marked(marks: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`marks[places]`, but quicker in the usual case that no mark is set."""
    return marks.take(places) if marks.any() else np.zeros(len(places), bool)


@dataclasses.dataclass(frozen=True, repr=False)
class EventBatch:
    """Events as columns."""

    time: np.ndarray  # microseconds since 1970, UTC
    sensor: np.ndarray  # positions in `Spec.sensors`; -1 for a sensor in no zone
    count: np.ndarray | None = None
    person: Ids | None = None
    token: np.ndarray | None = None  # 16-byte digests of ids; empty where an event has none
    # `input.value` in steps of the spec's `Scale`; or with `cumulative` a register's reading; or
    # with `changes` whether the row matches.
    value: np.ndarray | None = None
    millionths: np.ndarray | None = None  # what a reading with decimals has beyond `value`

    def take(self, rows: np.ndarray) -> EventBatch:
        taken = {name: column[rows] for name, column in vars(self).items() if column is not None}
        return dataclasses.replace(self, **taken)

    def total(self, rows: np.ndarray) -> int:
        """The number of events in the rows that a mask selects."""
        return int(np.count_nonzero(rows) if self.count is None else self.count[rows].sum())


@dataclasses.dataclass(frozen=True, repr=False)
class Cells:
    """Sparse counts. `zone` has the number of a series. The counts of a repeated cell add up."""

    zone: np.ndarray
    period: np.ndarray
    count: np.ndarray

    def __len__(self) -> int:
        return len(self.zone)

    def take(self, rows: np.ndarray | slice) -> Cells:
        return Cells(self.zone[rows], self.period[rows], self.count[rows])

    def of_zones(self, zones: Sequence[int]) -> Cells:
        """The cells of these zones, from cells in the order that `sum_cells` gives."""
        wanted = np.array(zones, self.zone.dtype)
        low, high = (np.searchsorted(self.zone, wanted, side) for side in ("left", "right"))
        if (low[1:] == high[:-1]).all():
            return self.take(slice(low[0], high[-1]))
        return self.take(np.concatenate([np.arange(a, b) for a, b in zip(low, high)]))

    def dense(self, zones: Sequence[int], first: int, periods: int) -> np.ndarray:
        """Counts of the ascending `zones` (rows) in `periods` periods from `first` on."""
        cells = self.take((self.period >= first) & (self.period < first + periods))
        known = np.asarray(zones)
        rows = np.minimum(np.searchsorted(known, cells.zone), len(known) - 1)
        counts = np.where(known[rows] == cells.zone, cells.count, 0)
        places = rows * periods - first + cells.period
        return _add_up(places, counts, len(known) * periods).reshape(len(known), periods)


def _add_up(places: np.ndarray, counts: np.ndarray | None, size: int) -> np.ndarray:
    if counts is None:
        return np.bincount(places, minlength=size)
    sums = np.zeros(size, np.int64)
    # An unpickled array has a dtype object of its own, which keeps `at` off its fast path.
    np.add.at(sums, places, counts.astype(np.int64, copy=False).view(np.int64))
    return sums


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Cells are most of what a batch job holds and shuffles, so they use 32 bits if they can."""
    return values.astype(np.int32) if np.abs(values).max(initial=0) < 1 << 31 else values


def sum_cells(zone: np.ndarray, period: np.ndarray, count: np.ndarray | None) -> Cells:
    """One entry per cell, ordered by zone and period. No `count` means one event a row.

    Sums stop far beyond the limits, where the pre-filter cuts them anyway, so none can overflow.
    """
    first = int(period.min()) if len(period) else 0
    span = int(period.max(initial=first)) - first + 1
    index = np.multiply(zone, span, dtype=np.int64)
    index += period
    index -= first
    size = (int(zone.max(initial=0)) + 1) * span
    cells = None
    if size > 8 * len(index):
        cells, index = np.unique(index, return_inverse=True)
        size = len(cells)
    sums = _add_up(index, count, size)
    used = np.flatnonzero(sums)
    zones, offsets = np.divmod(used if cells is None else cells[used], span)
    return Cells(
        zones.astype(np.int32),
        _narrowed(offsets + first),
        _narrowed(np.clip(sums[used], -_LARGEST, _LARGEST)),
    )


def cells_of(
    series: SeriesTable,
    zone: np.ndarray,
    period: np.ndarray,
    count: np.ndarray | None,
    value: np.ndarray | None,
) -> Cells:
    """Adds each row to its zone's series. It has `count` events, whose values add up to `value`."""
    if not series.has_values:
        return sum_cells(zone, period, count)
    assert value is not None
    numbers = np.append(series.by_zone("events")[zone], series.by_zone("values")[zone])
    events = np.ones(len(zone), np.int64) if count is None else count
    return sum_cells(numbers, np.tile(period, 2), np.append(events, value))


def merge_cells(pieces: Sequence[Cells]) -> Cells:
    if len(pieces) == 1:
        return pieces[0]
    columns = zip([np.zeros(0, np.int32)] * 3, *((p.zone, p.period, p.count) for p in pieces))
    return sum_cells(*map(np.concatenate, columns))


class Tally:
    """Adds up cells in memory that grows with the cells in use, not with the events."""

    def __init__(self) -> None:
        self._pieces: list[Cells] = []
        self._merged = self._unmerged = 0  # numbers of cells

    def add(self, cells: Cells) -> None:
        self._pieces.append(cells)
        self._unmerged += len(cells)
        if self._unmerged > max(_COMPACT_AT, self._merged):
            self.total()

    def __len__(self) -> int:
        return self._unmerged + self._merged

    def total(self) -> Cells:
        self._pieces = [merge_cells(self._pieces)]
        self._merged, self._unmerged = len(self._pieces[0]), 0
        return self._pieces[0]


class Locator:
    """Places events in zones and periods, and leaves out those that belong to none."""

    def __init__(self, spec: Spec, first: int | None = None, stop: int | None = None) -> None:
        """Keeps the instants from `first` up to `stop`; by default, the spec's range."""
        self._clock, self._is_sequence = spec.time, spec.input.is_sequence
        self._first = spec.time.start if first is None else first
        self._stop = spec.time.stop if stop is None else stop
        sizes = [len(sensors) for sensors in spec.zones.values()]
        self._series = spec.series
        self._zone_of = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    def select(self, batch: EventBatch, notes: Counter[str]) -> EventBatch:
        """The events to count. Numbers for the operator are added to `notes`."""
        time, stop = batch.time, np.inf if self._stop is None else self._stop
        notes["rows_in_range"] += len(time)
        if len(time) and (batch.sensor.min() < 0 or time.min() < self._first or time.max() >= stop):
            before, after, unknown = time < self._first, time >= stop, batch.sensor < 0
            notes["rows_in_range"] -= int(np.count_nonzero(before | after))
            notes["unknown_sensor"] += batch.total(unknown)
            notes["before_range"] += batch.total(before & ~unknown)
            notes["after_range"] += batch.total(after & ~unknown)
            batch = batch.take(self.keeps(batch))
        if not self._is_sequence:
            notes["events"] += len(batch.time) if batch.count is None else int(batch.count.sum())
        return batch

    def keeps(self, batch: EventBatch) -> np.ndarray:
        """Which events `select` returns. In a sequence, earlier rows say where a sensor stood."""
        stop = np.inf if self._stop is None else self._stop
        return (batch.sensor >= 0) & (self.is_due(batch) | self._is_sequence) & (batch.time < stop)

    def is_due(self, batch: EventBatch) -> np.ndarray:
        return batch.time >= self._first

    def place(self, batch: EventBatch) -> tuple[np.ndarray, np.ndarray]:
        """The zone and period of each selected event."""
        times = np.maximum(batch.time, self._first) if self._is_sequence else batch.time
        return self._zone_of.take(batch.sensor), self._clock.period_of(times)

    def cells(self, batch: EventBatch) -> Cells:
        value = batch.value
        if value is not None and batch.count is not None:
            value = value * batch.count
        return cells_of(self._series, *self.place(batch), batch.count, value)
