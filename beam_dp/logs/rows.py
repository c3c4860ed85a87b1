"""Turns the columns of a log into events, and finds the rows that are bad."""

import copy
import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from beam_dp.errors import BeamDpError
from beam_dp.logs import cells, timestamps, values
from beam_dp.logs.bad_rows import Faults
from beam_dp.logs.cells import map_distinct
from beam_dp.logs.columns import Wanted
from beam_dp.logs.values import AMBIGUOUS, MISSING, UNKNOWN, as_text
from beam_dp.privacy.counting import EventBatch
from beam_dp.privacy.shared_rows import are_shared, has_means
from beam_dp.spec.clock import DAY
from beam_dp.spec.types import FILE_NAME, UNIX_UNITS, Spec

Columns = Mapping[str, pa.Array]  # by the names that the spec uses
_EXTENSION = re.compile(r"(?<=.)\.[A-Za-z][A-Za-z0-9]{0,7}$")
_BLANKS = ("", "NA", "NaN", "NaT", "null", "NULL", "-")


@dataclasses.dataclass
class Decoded:
    """The events of some rows, and what was wrong with the others. All of it is private."""

    events: EventBatch
    notes: Counter[str]
    bad: np.ndarray  # row numbers, ascending
    cause: Callable[[int], str]  # for one of them: what is wrong, and the fix
    # The first bad row that one of its many people may have made so, with its cause. To skip it
    # would let that person remove the others.
    unskippable: tuple[int, str] | None
    origins: Callable[[], np.ndarray]  # the row of each event
    strangers: Callable[[], Counter[str]]  # rows per sensor that is in no zone


class Decoder:
    def __init__(self, spec: Spec, history: bool = False) -> None:
        """For `history`, rows of any time matter, and not only those in the spec's range."""
        self.spec, self.wanted, self._history = spec, Wanted(spec), history
        self._sensors = values.Names(spec.sensors)
        self._where = {name: values.Names(list(kept)) for name, kept in spec.input.where.items()}
        self._parts = {part for sensor in spec.sensors for part in sensor.split("/")}
        self._file: str | None = None

    def for_file(self, path: str) -> "Decoder":
        """With the file's name, less its extensions, for `input.sensor: $file`."""
        own, name, known = copy.copy(self), path.rpartition("/")[2], self._parts
        while name not in known and (shorter := _EXTENSION.sub("", name)) != name:
            name = shorter
        own._file = name if name in known or name.split(".")[0] not in known else name.split(".")[0]
        return own

    def knows(self, sensor: str) -> bool:
        return self._sensors(sensor) >= 0

    def decode(self, columns: Columns, place: str) -> Decoded:
        if FILE_NAME in self.spec.input.sensor and self._file is None:
            raise BeamDpError(
                f"{place} is no file, so input.sensor cannot be $file. Name a column."
            )
        try:
            return self._decode(columns)
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid) as error:
            raise BeamDpError(
                f"{place}: a column has a type that cannot be used ({error}). Name plain text, "
                "number or time columns under input."
            ) from None

    def _decode(self, columns: Columns) -> Decoded:
        source, faults, notes = self.spec.input, Faults(columns), Counter[str]()
        rows = len(next(iter(columns.values())))
        times = self.times(columns, notes) if source.time else np.zeros(rows, np.int64)
        timed = times != timestamps.BAD
        faults.add(~timed, self._time_cause, *source.time)
        matches = timed
        for name, names in self._where.items():
            found, places = cells.distinct(columns[name])
            numbers = _numbers(found, places, names, f"near_where:{name}: ", notes)
            matches = matches & (numbers != UNKNOWN) & (numbers != MISSING)
        kept = timed if source.changes else matches
        ids = {}
        for key in ("person", "id"):
            if name := getattr(source, key):
                heard = notes if key == "person" else Counter[str]()
                ids[key], rounded = values.read_ids(columns[name], source.ignore_zeros, heard)
                faults.add_rounded(kept & rounded, key, name)
        token = np.asarray(ids["id"]) if source.id else None
        unplaced = EventBatch(
            times, np.full(rows, UNKNOWN, np.int8), None, ids.get("person"), token
        )
        sensors: tuple[list[Any], np.ndarray] = [], np.zeros(0, int)
        if source.wide:
            events, good = self._wide(columns, unplaced, kept, faults, notes)
        else:
            sensors = self._distinct_sensors(columns, rows)
            numbers = _numbers(*sensors, self._sensors, "near_sensor:", notes)
            events, good = self._narrow(
                columns, dataclasses.replace(unplaced, sensor=numbers), kept, faults, notes
            )
        if (
            self.spec.outages
            and (out := good & self.spec.outages.hold(events.sensor, events.time)).any()
        ):
            good, notes["in_outage"] = good & ~out, int(np.count_nonzero(out))
        if source.is_sequence:
            readings = matches.astype(np.int64) if source.changes else events.count
            events = dataclasses.replace(events, count=None, value=readings)
        if source.cumulative and source.round_counts:
            registers = [source.count] if source.count else self._wide_columns(columns).values()
            decimals = [values.parse_millionths(columns[name], source) for name in registers]
            events = dataclasses.replace(events, millionths=np.concatenate(decimals))

        def strangers() -> Counter[str]:
            names, places = sensors
            seen = np.bincount(places[good & (events.sensor == UNKNOWN)]) if names else places
            return Counter({as_text(names[i]): int(seen[i]) for i in np.flatnonzero(seen)})

        return Decoded(
            events=events if good.all() else events.take(good),
            notes=notes + Counter(rows=rows, filtered=int(np.count_nonzero(timed ^ kept))),
            bad=np.flatnonzero(faults.rows()),
            cause=faults.cause,
            unskippable=faults.unskippable,
            origins=lambda: np.flatnonzero(good) % max(rows, 1),
            strangers=strangers,
        )

    def times(self, columns: Columns, notes: Counter[str] | None = None) -> np.ndarray:
        return self._times([columns[name] for name in self.spec.input.time], notes)

    def _times(self, parts: list[pa.Array], notes: Counter[str] | None) -> np.ndarray:
        formats, clock = self.spec.input.time_format, self.spec.time
        times = timestamps.parse_times(
            parts, formats, clock.timezone, notes, in_order=self.spec.input.cumulative
        )
        if UNIX_UNITS.keys() & formats and clock.start > 365 * DAY:
            # Too fine a unit lands in January 1970, where it would just be out of range.
            return np.where(times < 60 * DAY, timestamps.BAD, times)
        return times

    def _time_cause(self, text: str) -> str:
        source = self.spec.input
        if not text:
            return f"the time in '{source.time[0]}' is missing. Fill it in"
        return f"cannot read the time {text!r}. {timestamps.advice(text, source.time_format)}"

    def _distinct_sensors(self, columns: Columns, rows: int) -> tuple[list[Any], np.ndarray]:
        """As `cells.distinct`. Several columns are joined by slashes."""
        (names, places), *others = (
            ([self._file], np.zeros(rows, np.int64))
            if name == FILE_NAME
            else cells.distinct(columns[name])
            for name in self.spec.input.sensor
        )
        for more, at in others:
            pairs, places = np.unique(places.astype(np.int64) * len(more) + at, return_inverse=True)
            parts = (
                (self._part(names[p // len(more)]), self._part(more[p % len(more)]))
                for p in pairs.tolist()
            )
            names = ["/".join(both) if all(both) else None for both in parts]
        return names, places

    def _part(self, value: Any) -> str:
        text = as_text(value)
        return text if text in self._parts else values.without_decimals(text)

    def _matters(self, events: EventBatch) -> np.ndarray:
        """Whether a published value could depend on each of these."""
        clock, outages = self.spec.time, self.spec.outages
        is_due = self._history | (events.time >= clock.start) & (
            events.time < (clock.stop or 1 << 62)
        )
        return is_due & ~outages.hold(events.sensor, events.time) if outages else is_due

    def _counts(
        self,
        columns: Columns,
        name: str,
        events: EventBatch,
        needed: np.ndarray,
        faults: Faults,
        notes: Counter[str],
    ) -> np.ndarray:
        counts = values.parse_counts(columns[name], self.spec.input, notes)
        if (bad := needed & (counts < 0)).any():
            explain = functools.partial(values.count_cause, name, source=self.spec.input)
            bad &= self._matters(events)
            faults.add(bad, explain, name)
            if are_shared(self.spec.input):
                faults.forbid_skipping(bad & (counts == values.DOUBTFUL_COUNT), explain, name)
        return counts

    def _narrow(
        self,
        columns: Columns,
        events: EventBatch,
        kept: np.ndarray,
        faults: Faults,
        notes: Counter[str],
    ) -> tuple[EventBatch, np.ndarray]:
        """An event for each row, and which of them are good."""
        source, sensors = self.spec.input, events.sensor
        names, known = [name for name in source.sensor if name != FILE_NAME], kept & (sensors >= 0)
        faults.add_missing(kept & (sensors == MISSING), "sensor", "/".join(source.sensor))
        twice = "is a number that several sensors of the spec spell, or could. Store it as text"
        faults.add(kept & (sensors == AMBIGUOUS), lambda text: f"the sensor {text} {twice}", *names)
        if source.count:
            counts = self._counts(columns, source.count, events, known, faults, notes)
            kept = kept & ~(known & (counts < 0))
            events = dataclasses.replace(events, count=np.maximum(counts, 0))
        if source.value and (scale := self.spec.scale):
            numbers, name = values.parse_values(columns[source.value]), source.value
            # An interval with no events has no mean to report.
            bad = known & ~np.isfinite(numbers) & (events.count is None or events.count > 0)
            # One of a row's people can spoil its mean. The others must still be counted.
            bad &= has_means(self.spec) or not are_shared(source)
            faults.add(
                bad & self._matters(events),
                lambda text: f"the value in '{name}' is {text or 'missing'!r}. Make it a number",
                name,
            )
            kept, events = (
                kept & ~bad,
                dataclasses.replace(events, value=scale.steps(np.nan_to_num(numbers))),
            )
        if source.person and events.person:
            faults.add_missing(known & events.person.is_empty(), "person", source.person)
        return events, kept & ~faults.rows()

    def _wide_columns(self, columns: Columns) -> dict[int, str]:
        return {number: name for number, name in enumerate(self.spec.sensors) if name in columns}

    def _wide(
        self,
        columns: Columns,
        unplaced: EventBatch,
        kept: np.ndarray,
        faults: Faults,
        notes: Counter[str],
    ) -> tuple[EventBatch, np.ndarray]:
        """An event for each sensor and row. A bad cell leaves the rest of its row good."""
        present = self._wide_columns(columns)
        notes.update({f"absent:{name}": 1 for name in self.spec.sensors if name not in columns})
        made = []
        for number, name in present.items():
            if self.spec.input.wide == "times":
                made.append(self._times([columns[name]], notes))
                is_blank = map_distinct(columns[name], lambda cell: as_text(cell) in _BLANKS, bool)
                faults.add(kept & (made[-1] == timestamps.BAD) & ~is_blank, self._time_cause, name)
            else:
                own = dataclasses.replace(unplaced, sensor=np.full(len(kept), number))
                made.append(self._counts(columns, name, own, kept, faults, notes))
        found, events = (
            np.concatenate(made),
            unplaced.take(np.tile(np.arange(len(kept)), len(made))),
        )
        events = dataclasses.replace(
            events, sensor=np.repeat(np.array(list(present), np.int32), len(kept))
        )
        if self.spec.input.wide == "times":
            return dataclasses.replace(events, time=found), np.tile(kept, len(made)) & (
                found != timestamps.BAD
            )
        return dataclasses.replace(events, count=found), np.tile(kept, len(made)) & (found >= 0)


def _numbers(
    found: list[Any], places: np.ndarray, names: values.Names, note: str, notes: Counter[str]
) -> np.ndarray:
    """Each row's place among the names. Rows that nearly match one are noted under its name."""
    numbers = np.array([names(value) for value in found], np.int32)
    near = {i: name for i in np.flatnonzero(numbers == UNKNOWN) if (name := names.near(found[i]))}
    if near:
        rows = np.bincount(places, minlength=len(found))
        for i, name in near.items():
            notes[note + name] += int(rows[i])
    return numbers.take(places)
