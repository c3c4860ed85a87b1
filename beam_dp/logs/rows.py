"""Turns the columns of a log into events, and finds the rows that are bad."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa

from beam_dp.errors import BeamDpError
from beam_dp.logs import cells, timestamps, values
from beam_dp.logs.cells import map_distinct
from beam_dp.logs.values import AMBIGUOUS, MISSING, UNKNOWN, as_text
from beam_dp.privacy.counting import EventBatch
from beam_dp.spec.clock import DAY
from beam_dp.spec.types import UNIX_UNITS, Spec

Columns = Mapping[str, pa.Array]  # by the names that the spec uses
ROUNDED = "was stored as a float, which has lost digits. Export ids as text or as integers"


@dataclasses.dataclass
class Decoded:
    """The events of some rows, and what was wrong with the others. All of it is private."""

    events: EventBatch
    notes: Counter[str]
    bad: np.ndarray  # row numbers, ascending
    cause: Callable[[int], str]  # for one of them: what is wrong, and the fix
    origins: Callable[[], np.ndarray]  # the row of each event
    strangers: Callable[[], Counter[str]]  # rows per sensor that is in no zone


class _Faults:
    """The checks that rows have failed. A cause is worded only for a row that is reported."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._checks: list[tuple[np.ndarray, Callable[[str], str], tuple[str, ...]]] = []

    def add(self, rows: np.ndarray, explain: Callable[[str], str], *names: str) -> None:
        """`explain` gets the text of the row's cells in the columns `names`."""
        self._checks.append((rows, explain, names))

    def add_missing(self, rows: np.ndarray, what: str, name: str) -> None:
        self.add(rows, lambda _: f"the {what} in '{name}' is missing. Fill it in")

    def add_rounded(self, rows: np.ndarray, what: str, name: str) -> None:
        self.add(rows, lambda text: f"the {what} {text} in '{name}' {ROUNDED}", name)

    def rows(self) -> np.ndarray:
        return np.logical_or.reduce([rows for rows, _, _ in self._checks])

    def cause(self, row: int) -> str:
        _, explain, names = next(check for check in self._checks if check[0][row])
        own = (cells.to_text(self._columns[name].take([int(row)]))[0] for name in names)
        return explain(" ".join(as_text(cell.as_py())[:60] for cell in own).strip())


class Decoder:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._sensors = values.Names(spec.sensors)
        self._where = {name: values.Names(list(kept)) for name, kept in spec.input.where.items()}

    def knows(self, sensor: str) -> bool:
        return self._sensors(sensor) >= 0

    def decode(self, columns: Columns, place: str) -> Decoded:
        try:
            return self._decode(columns)
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid) as error:
            raise BeamDpError(
                f"{place}: a column has a type that cannot be used ({error}). Name plain text, "
                "number or time columns under input."
            ) from None

    def _decode(self, columns: Columns) -> Decoded:
        source, faults = self.spec.input, _Faults(columns)
        times, notes = self.times(columns), Counter[str]()
        timed = times != timestamps.BAD
        faults.add(~timed, self._time_cause, *source.time)
        kept = timed
        for name, names in self._where.items():
            kept = kept & ~np.isin(map_distinct(columns[name], names, np.int32), (UNKNOWN, MISSING))
        ids = {}
        for key in ("person", "id"):
            if name := getattr(source, key):
                heard = notes if key == "person" else Counter[str]()
                ids[key], rounded = values.read_ids(columns[name], source.ignore_zeros, heard)
                faults.add_rounded(kept & rounded, key, name)
        read = self._wide if source.wide else self._narrow
        unplaced = EventBatch(
            times, np.full(len(times), UNKNOWN, np.int8), None, ids.get("person"), ids.get("id")
        )
        events, good = read(columns, unplaced, kept, faults)

        def strangers() -> Counter[str]:
            if not source.sensor:
                return Counter()
            names, places = cells.distinct(columns[source.sensor])
            seen = np.bincount(places[good & (events.sensor == UNKNOWN)])
            return Counter({as_text(names[i]): int(seen[i]) for i in np.flatnonzero(seen)})

        return Decoded(
            events=events if good.all() else events.take(good),
            notes=notes + Counter(rows=len(times), filtered=int(np.count_nonzero(timed ^ kept))),
            bad=np.flatnonzero(faults.rows()),
            cause=faults.cause,
            origins=lambda: np.flatnonzero(good) % max(len(times), 1),
            strangers=strangers,
        )

    def times(self, columns: Columns) -> np.ndarray:
        source, clock = self.spec.input, self.spec.time
        parts = [columns[name] for name in source.time]
        times = timestamps.parse_times(parts, source.time_format, clock.timezone)
        if source.time_format in UNIX_UNITS and clock.start > 365 * DAY:
            # Too fine a unit lands in January 1970, where it would just be out of range.
            return np.where(times < 60 * DAY, timestamps.BAD, times)
        return times

    def _time_cause(self, text: str) -> str:
        source = self.spec.input
        if not text:
            return f"the time in '{source.time[0]}' is missing. Fill it in"
        return f"cannot read the time {text!r}. {timestamps.advice(text, source.time_format)}"

    def _narrow(
        self, columns: Columns, unplaced: EventBatch, kept: np.ndarray, faults: _Faults
    ) -> tuple[EventBatch, np.ndarray]:
        """An event for each row, and which of them are good."""
        source, name = self.spec.input, str(self.spec.input.sensor)
        sensors = map_distinct(columns[name], self._sensors, np.int32)
        known, count = kept & (sensors >= 0), None
        faults.add_missing(kept & (sensors == MISSING), "sensor", name)
        twice = "is a number that several sensors of the spec spell, or could. Store it as text"
        faults.add(kept & (sensors == AMBIGUOUS), lambda text: f"the sensor {text} {twice}", name)
        if source.count:
            count = np.maximum(_counts(columns, source.count, known, faults), 0)
        if source.person:
            faults.add_missing(known & (unplaced.person == b""), "person", source.person)
        return dataclasses.replace(unplaced, sensor=sensors, count=count), kept & ~faults.rows()

    def _wide(
        self, columns: Columns, unplaced: EventBatch, kept: np.ndarray, faults: _Faults
    ) -> tuple[EventBatch, np.ndarray]:
        """An event for each sensor and row. A bad cell leaves the rest of its row good."""
        names, rows = self.spec.sensors, np.arange(len(kept))
        counts = np.concatenate([_counts(columns, name, kept, faults) for name in names])
        sensors = np.repeat(np.arange(len(names), dtype=np.int32), len(rows))
        events = dataclasses.replace(
            unplaced.take(np.tile(rows, len(names))), sensor=sensors, count=counts
        )
        return events, np.tile(kept, len(names)) & (counts >= 0)


def _counts(columns: Columns, name: str, needed: np.ndarray, faults: _Faults) -> np.ndarray:
    counts = values.parse_counts(columns[name])
    faults.add(needed & (counts < 0), lambda text: values.count_cause(name, text), name)
    return counts
