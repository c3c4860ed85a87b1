"""Turns the columns of a log into events, and finds the rows that are bad."""

import contextlib
import dataclasses
import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from beam_dp.errors import BeamDpError
from beam_dp.formats import timestamps
from beam_dp.privacy.counting import EventBatch
from beam_dp.spec import limits
from beam_dp.spec.clock import DAY
from beam_dp.spec.types import UNIX_UNITS, Spec

Columns = Mapping[str, pa.Array]  # by the names that the spec uses

_UNKNOWN, _MISSING, _AMBIGUOUS = -1, -2, -3
_NUMBER = re.compile(r"[+-]?(\d{1,30}([.,]\d{0,30})?|[.,]\d{1,30})([eE][+-]?\d\d?)?", re.ASCII)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,' ]\d{3})+", re.ASCII)
_WHOLE = re.compile(r"(-?\d+)\.0+", re.ASCII)
_SMALL_INTEGERS = 1 << 12


@dataclasses.dataclass
class Decoded:
    """The events of some rows, and what was wrong with the others. All of it is private."""

    events: EventBatch
    rows: int
    notes: Counter[str]
    bad: np.ndarray  # row numbers, ascending
    cause: Callable[[int], str]  # for one of them: what is wrong, and the fix
    origins: Callable[[], np.ndarray]  # the row of each event
    strangers: Callable[[], Counter[str]]  # rows per sensor that is in no zone


def as_text(value: Any) -> str:
    """An id as text, the same whether a file stores it as a number or as text."""
    if value is None or value != value:
        return ""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    text = str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
    return unicodedata.normalize("NFC", text.strip())


def _distinct(column: pa.Array) -> tuple[list[Any], np.ndarray]:
    """The distinct values, and each row's place among them: Python then works per value."""
    if pa.types.is_integer(column.type) and len(column) > _SMALL_INTEGERS and not column.null_count:
        values = column.to_numpy()
        if values.min() >= 0 and values.max() < _SMALL_INTEGERS:
            return list(range(int(values.max()) + 1)), values
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    values, places = encoded.dictionary.to_pylist(), encoded.indices
    if places.null_count:
        values, places = [*values, None], places.cast(pa.int64()).fill_null(len(values))
    return values, places.to_numpy()


def _map(column: pa.Array, convert: Callable[[Any], Any], dtype: Any) -> np.ndarray:
    values, places = _distinct(column)
    return np.array([convert(value) for value in values], dtype).take(places)


class _Names:
    """Matches a file's values with names from the spec.

    Text must match as typed. A number has lost its spelling, so 7 also matches `007`.
    """

    def __init__(self, names: list[str]) -> None:
        self._texts = {as_text(name): number for number, name in enumerate(names)}
        self._numbers: dict[Decimal, int] = {}
        for number, name in enumerate(names):
            if _NUMBER.fullmatch(name) and "," not in name:
                self._numbers[Decimal(name)] = (
                    _AMBIGUOUS if Decimal(name) in self._numbers else number
                )
        self._flags = {name.lower(): number for number, name in enumerate(names)}

    def __call__(self, value: Any) -> int:
        text = as_text(value)
        if not text:
            return _MISSING
        if isinstance(value, bool):
            return self._flags.get(text.lower(), self._flags.get(str(int(value)), _UNKNOWN))
        if text in self._texts:
            return self._texts[text]
        if isinstance(value, int | float | Decimal):
            return self._numbers.get(Decimal(text), _UNKNOWN)
        whole = _WHOLE.fullmatch(text)
        return self._texts.get(whole[1], _UNKNOWN) if whole else _UNKNOWN


def _count(value: Any) -> int:
    text = str(int(value)) if isinstance(value, bool) else as_text(value)
    if not _NUMBER.fullmatch(text) or (isinstance(value, str) and _THOUSANDS.fullmatch(text)):
        return -1
    number = Decimal(text.replace(",", "."))
    return int(number) if 0 <= number <= limits.COUNT and number == int(number) else -1


def _counts(column: pa.Array) -> np.ndarray:
    """Each row's count, or -1."""
    if pa.types.is_integer(column.type):
        with contextlib.suppress(pa.ArrowInvalid):
            values = column.cast(pa.int64()).fill_null(-1).to_numpy()
            return np.where(values > limits.COUNT, -1, values)
    return _map(column, _count, np.int64)


def _count_cause(name: str, text: str) -> str:
    if _THOUSANDS.fullmatch(text):
        return f"the count {text!r} in '{name}' may mean thousands or decimals. Write digits only"
    what = f"is {text!r}" if text else "is missing"
    return f"the count in '{name}' {what}. Make it a whole number from 0 to {limits.COUNT:,}"


def _digest(value: Any) -> bytes:
    # 7, "7.0" and "007" are one id. Were they three, one person would get three allowances.
    text = as_text(value)
    if digits := re.fullmatch(r"0*(\d+)(\.0+)?", text, re.ASCII):
        text = digits[1]
    return (
        hashlib.blake2b(text.encode("utf-8", "replace"), digest_size=16).digest() if text else b""
    )


class Decoder:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._sensors = _Names(spec.sensors)
        self._where = {column: _Names(list(kept)) for column, kept in spec.input.where.items()}

    def decode(self, columns: Columns, place: str) -> Decoded:
        try:
            return self._decode(columns, place)
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid) as error:
            raise BeamDpError(
                f"{place}: a column has a type that cannot be used ({error}). Name plain text, "
                "number or time columns under input."
            ) from None

    def _times(self, columns: Columns) -> np.ndarray:
        source, clock = self.spec.input, self.spec.time
        times = timestamps.parse_times(
            [columns[n] for n in source.time], source.time_format, clock.timezone
        )
        if source.time_format in UNIX_UNITS and clock.start > 365 * DAY > times.min(
            initial=clock.start
        ):
            # Too fine a unit lands in January 1970, where it would just be out of range.
            times = np.where(times < 60 * DAY, timestamps.BAD, times)
        return times

    def _decode(self, columns: Columns, place: str) -> Decoded:
        source = self.spec.input

        def text(name: str, row: int) -> str:
            return as_text(columns[name].slice(row, 1).cast(pa.string())[0].as_py())[:60]

        def time_cause(row: int) -> str:
            written = " ".join(text(name, row) for name in source.time).strip()
            if not written:
                return f"the time in '{source.time[0]}' is missing. Fill it in"
            return f"cannot read the time {written!r}. {timestamps.advice(written, source.time_format)}"

        times = self._times(columns)
        rows, timed = len(times), times != timestamps.BAD
        checks: list[tuple[np.ndarray, Callable[[int], str]]] = [(~timed, time_cause)]
        kept = timed.copy()
        for name, names in self._where.items():
            kept &= ~np.isin(_map(columns[name], names, np.int32), (_UNKNOWN, _MISSING))
        notes = Counter(rows=rows, filtered=int(np.count_nonzero(timed) - np.count_nonzero(kept)))

        def check_counts(name: str, counts: np.ndarray, among: np.ndarray) -> np.ndarray:
            checks.append((among & (counts < 0), lambda row: _count_cause(name, text(name, row))))
            return counts

        if source.wide:
            names_ = self.spec.sensors
            counts = np.concatenate([check_counts(n, _counts(columns[n]), kept) for n in names_])
            sensors = np.repeat(np.arange(len(names_), dtype=np.int32), rows)
            events = EventBatch(np.tile(times, len(names_)), sensors, counts, source=place)
            good = np.tile(kept, len(names_)) & (counts >= 0)
        else:
            name = str(source.sensor)
            sensors = _map(columns[name], self._sensors, np.int32)
            known = kept & (sensors >= 0)
            twice = "is a number that several sensors of the spec spell. Store it as text"
            checks += [
                (
                    kept & (sensors == _MISSING),
                    lambda _: f"the sensor in '{name}' is missing. Fill it in",
                ),
                (
                    kept & (sensors == _AMBIGUOUS),
                    lambda row: f"the sensor {text(name, row)} {twice}",
                ),
            ]
            count = person = token = None
            if source.count:
                count = np.maximum(
                    check_counts(source.count, _counts(columns[source.count]), known), 0
                )
            if source.person:
                person = _map(columns[source.person], _digest, "S16")
                nobody = f"the person in '{source.person}' is missing. Fill it in"
                checks.append((known & (person == b""), lambda _: nobody))
            if source.id:
                token = _map(columns[source.id], _digest, "S16")
            events = EventBatch(times, sensors, count, person, token, place)
            good = kept
        bad = np.logical_or.reduce([mask for mask, _ in checks])
        good = good if source.wide else good & ~bad

        def strangers() -> Counter[str]:
            if source.wide:
                return Counter()
            values, places = _distinct(columns[str(source.sensor)])
            seen = np.bincount(places[good & (sensors == _UNKNOWN)])
            return Counter({as_text(values[i]): int(seen[i]) for i in np.flatnonzero(seen)})

        return Decoded(
            events=events if good.all() else events.take(good),
            rows=rows,
            notes=notes,
            bad=np.flatnonzero(bad),
            cause=lambda row: next(cause(int(row)) for mask, cause in checks if mask[row]),
            origins=lambda: np.flatnonzero(good) % max(rows, 1),
            strangers=strangers,
        )
