"""From events to counts per zone and period. Everything here is private."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np

from beam_dp.spec.types import Spec

_COMPACT_AT = 1 << 20


@dataclasses.dataclass(frozen=True, repr=False)
class EventBatch:
    """Events as columns."""

    time: np.ndarray  # microseconds since 1970, UTC
    sensor: np.ndarray  # positions in `Spec.sensors`; -1 for a sensor in no zone
    count: np.ndarray | None = None
    person: np.ndarray | None = None  # 16-byte digests
    token: np.ndarray | None = None  # 16-byte digests of ids; empty where an event has none
    source: str = ""  # the file that they came from

    def take(self, rows: np.ndarray) -> EventBatch:
        columns = (self.time, self.sensor, self.count, self.person, self.token)
        return EventBatch(*(c if c is None else c[rows] for c in columns), self.source)  # type: ignore[arg-type]

    def total(self, rows: np.ndarray) -> int:
        """The number of events in the rows that a mask selects."""
        return int(np.count_nonzero(rows) if self.count is None else self.count[rows].sum())


@dataclasses.dataclass(frozen=True, repr=False)
class Cells:
    """Sparse counts. A cell may occur more than once; its counts add up."""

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
        known = np.asarray(zones)
        rows = np.minimum(np.searchsorted(known, self.zone), len(known) - 1)
        inside = (
            (known[rows] == self.zone) & (self.period >= first) & (self.period < first + periods)
        )
        counts = np.zeros(len(known) * periods, np.int64)
        np.add.at(counts, rows[inside] * periods + self.period[inside] - first, self.count[inside])
        return counts.reshape(len(known), periods)


def sum_cells(zone: np.ndarray, period: np.ndarray, count: np.ndarray | None) -> Cells:
    """One entry per cell, ordered by zone and period. No `count` means one event a row."""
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
    if count is None:
        sums = np.bincount(index, minlength=size)
    else:
        sums = np.zeros(size, np.int64)
        np.add.at(sums, index, count)
    used = np.flatnonzero(sums)
    zones, offsets = np.divmod(used if cells is None else cells[used], span)
    return Cells(zones.astype(np.int32), offsets + first, sums[used])


def merge_cells(pieces: Sequence[Cells]) -> Cells:
    if len(pieces) == 1:
        return pieces[0]
    columns = zip([np.zeros(0, np.int64)] * 3, *((p.zone, p.period, p.count) for p in pieces))
    return sum_cells(*map(np.concatenate, columns))


class Tally:
    """Adds up cells in memory that grows with the cells in use, not with the events."""

    def __init__(self) -> None:
        self._pieces: list[Cells] = []
        self._loose = 0

    def add(self, cells: Cells) -> None:
        self._pieces.append(cells)
        self._loose += len(cells)
        if self._loose > max(_COMPACT_AT, len(self._pieces[0])):
            self.total()

    def total(self) -> Cells:
        self._pieces, self._loose = [merge_cells(self._pieces)], 0
        return self._pieces[0]


class Locator:
    """Places events in zones and periods, and leaves out those that belong to none."""

    def __init__(self, spec: Spec, first: int | None = None, stop: int | None = None) -> None:
        """Keeps the instants from `first` up to `stop`; by default, the spec's range."""
        self._clock = spec.time
        self._first = spec.time.start if first is None else first
        self._stop = spec.time.stop if stop is None else stop
        sizes = [len(sensors) for sensors in spec.zones.values()]
        self._zone_of = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    def select(self, batch: EventBatch, notes: Counter[str]) -> EventBatch:
        """The events to count. Numbers for the operator are added to `notes`."""
        left_out = np.zeros(len(batch.time), bool)
        reasons = {"unknown_sensor": batch.sensor < 0, "before_range": batch.time < self._first}
        if self._stop is not None:
            reasons["after_range"] = batch.time >= self._stop
        for reason, rows in reasons.items():
            if rows.any():
                notes[reason] += batch.total(rows & ~left_out)
                left_out |= rows
        notes["rows_in_range"] += len(batch.time) - sum(
            int(np.count_nonzero(rows)) for reason, rows in reasons.items() if "range" in reason
        )
        notes["events"] += batch.total(~left_out)
        return batch.take(~left_out) if left_out.any() else batch

    def place(self, batch: EventBatch) -> tuple[np.ndarray, np.ndarray]:
        """The zone and period of each selected event."""
        return self._zone_of[batch.sensor], (batch.time - self._clock.start) // self._clock.period

    def cells(self, batch: EventBatch) -> Cells:
        return sum_cells(*self.place(batch), batch.count)
