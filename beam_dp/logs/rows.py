"""Turns the columns of a log into events, and finds the rows that are bad."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa

from beam_dp.errors import BeamDpError
from beam_dp.logs import timestamps, values
from beam_dp.logs.values import AMBIGUOUS, MISSING, UNKNOWN, as_text, map_distinct
from beam_dp.privacy.counting import EventBatch
from beam_dp.spec.clock import DAY
from beam_dp.spec.types import UNIX_UNITS, Spec

Columns = Mapping[str, pa.Array]  # by the names that the spec uses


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

    def rows(self) -> np.ndarray:
        return np.logical_or.reduce([rows for rows, _, _ in self._checks])

    def cause(self, row: int) -> str:
        _, explain, names = next(check for check in self._checks if check[0][row])
        cells = (self._columns[name].slice(int(row), 1).cast(pa.string())[0] for name in names)
        return explain(" ".join(as_text(cell.as_py())[:60] for cell in cells).strip())


class Decoder:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._sensors = values.Names(spec.sensors)
        self._where = {name: values.Names(list(kept)) for name, kept in spec.input.where.items()}

    def decode(self, columns: Columns, place: str) -> Decoded:
        try:
            return self._decode(columns, place)
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid) as error:
            raise BeamDpError(
                f"{place}: a column has a type that cannot be used ({error}). Name plain text, "
                "number or time columns under input."
            ) from None

    def _decode(self, columns: Columns, place: str) -> Decoded:
        source, faults = self.spec.input, _Faults(columns)
        times = self._times(columns)
        timed = times != timestamps.BAD
        faults.add(~timed, self._time_cause, *source.time)
        kept = timed
        for name, names in self._where.items():
            kept = kept & ~np.isin(map_distinct(columns[name], names, np.int32), (UNKNOWN, MISSING))
        tokens = map_distinct(columns[source.id], values.digest, "S16") if source.id else None
        read = self._wide if source.wide else self._narrow
        unplaced = EventBatch(
            times, np.full(len(times), UNKNOWN, np.int8), token=tokens, source=place
        )
        events, good = read(columns, unplaced, kept, faults)

        def strangers() -> Counter[str]:
            if not source.sensor:
                return Counter()
            names, places = values.distinct(columns[source.sensor])
            seen = np.bincount(places[good & (events.sensor == UNKNOWN)])
            return Counter({as_text(names[i]): int(seen[i]) for i in np.flatnonzero(seen)})

        return Decoded(
            events=events if good.all() else events.take(good),
            notes=Counter(rows=len(times), filtered=int(np.count_nonzero(timed ^ kept))),
            bad=np.flatnonzero(faults.rows()),
            cause=faults.cause,
            origins=lambda: np.flatnonzero(good) % max(len(times), 1),
            strangers=strangers,
        )

    def _times(self, columns: Columns) -> np.ndarray:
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
        known, count, person = kept & (sensors >= 0), None, None
        faults.add_missing(kept & (sensors == MISSING), "sensor", name)
        twice = "is a number that several sensors of the spec spell. Store it as text"
        faults.add(kept & (sensors == AMBIGUOUS), lambda text: f"the sensor {text} {twice}", name)
        if source.count:
            count = np.maximum(_counts(columns, source.count, known, faults), 0)
        if source.person:
            person = map_distinct(columns[source.person], values.digest, "S16")
            faults.add_missing(known & (person == b""), "person", source.person)
        return dataclasses.replace(
            unplaced, sensor=sensors, count=count, person=person
        ), kept & ~faults.rows()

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
