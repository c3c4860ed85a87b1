"""Columns of times, in any form that leaves no doubt, to microseconds since 1970 in UTC."""

import contextlib
import dataclasses
import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_dp.logs import cells, ranges
from beam_dp.spec import clock
from beam_dp.spec.time_patterns import COMPACT, UNAMBIGUOUS, compile_strptime
from beam_dp.spec.types import UNIX_UNITS

BAD = np.iinfo(np.int64).min
_EARLIEST, _LATEST = (
    int(np.datetime64(str(year), "us").astype(np.int64))
    for year in (clock.FIRST_YEAR, clock.LAST_YEAR)
)
_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
)
_MONTHS = {
    spelling: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for spelling in (name, name[:3])
} | {"sept": 9, "mrz": 3}
_NO_OFFSET = 10_000
_SERIAL_OF_1970 = 25_569
# A date that is written with a time of day, and a time of day that is written with a date.
_MIDNIGHT = r"(?i)[T ](0?0:00(:00([.,]0+)?)?(Z|[+-]00:?00)?|12:00(:00)? ?AM)$"
_NO_DATE = r"^(1899-12-3[01]|1900-01-01|1970-01-01)[T ]"
_SPELT_OUT = [pattern for pattern in UNAMBIGUOUS if pattern != COMPACT]
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_ToUtc = Callable[[np.ndarray], np.ndarray]  # places the times that have no offset


def parse_times(
    columns: Sequence[pa.Array],
    formats: Sequence[str],
    timezone: str,
    notes: Counter[str] | None = None,
    in_order: bool = False,
) -> np.ndarray:
    """The time of each row, or `BAD`. Several columns are joined with spaces.

    For `in_order`, see `clock.local_to_utc_in_order`.
    """
    convert = clock.local_to_utc_in_order if in_order else clock.local_to_utc
    to_utc = functools.partial(convert, timezone=timezone)
    reader = _Reader(formats, to_utc, len(columns) > 1, Counter() if notes is None else notes)
    if len(columns) == 1:
        return cells.by_type(columns[0], reader.read)
    parts = [pc.utf8_trim_whitespace(cells.to_text(each)) for each in columns]
    times = reader.read(pc.binary_join_element_wise(*parts, " "))
    if len(left := np.flatnonzero(times == BAD)):
        date, *rest = (_whole(part.take(left)) for part in parts)
        date = pc.replace_substring_regex(date, _MIDNIGHT, "")
        rest = [pc.replace_substring_regex(part, _NO_DATE, "") for part in rest]
        times[left] = reader.read(pc.binary_join_element_wise(date, *rest, " "))
    return times


def _whole(text: pa.Array) -> pa.Array:
    """Without the `.0` that pandas adds to all of a column's integers if one is missing."""
    return pc.replace_substring_regex(text, r"^(\d+)\.0+$", r"\1")


def _already_utc(times: np.ndarray) -> np.ndarray:
    return times


@dataclasses.dataclass(frozen=True)
class _Reader:
    formats: Sequence[str]
    to_utc: _ToUtc
    joined: bool
    notes: Counter[str]

    def read(self, column: pa.Array) -> np.ndarray:
        if pa.types.is_dictionary(column.type):
            distinct = np.append(self.read(column.dictionary), BAD)
            return distinct[column.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
        if pa.types.is_date(column.type):
            column = column.cast(pa.timestamp("ms"), safe=False)
        if pa.types.is_timestamp(column.type):
            return _from_timestamps(column, self.to_utc)
        if not self.formats:
            return self._unambiguous(column, UNAMBIGUOUS)
        times = self._as(self.formats[0], column)
        # A form that leaves no doubt is read too, unless one of these is like it, day first.
        swapped = any(re.match(r"%Y.*%[de].*%m", each) for each in self.formats)
        for other in [*self.formats[1:], *[None] * (not swapped)]:
            if len(left := np.flatnonzero(times == BAD)):
                rest, times = cells.to_text(column.take(left)), times.copy()
                times[left] = (
                    self._as(other, rest) if other else self._unambiguous(rest, _SPELT_OUT)
                )
        return times

    def _as(self, time_format: str, column: pa.Array) -> np.ndarray:
        if time_format in UNIX_UNITS:
            return _from_unix(column, UNIX_UNITS[time_format])
        text = cells.to_text(column)
        if time_format == "excel":
            return _from_serial(text, self.to_utc)
        patterns = [compile_strptime(time_format)]
        times = _from_text(text, patterns, self.to_utc)
        if len(left := np.flatnonzero(times == BAD)):
            begun = ranges.beginnings(_whole(text.take(left)), True, self.notes)
            times[left] = _from_text(begun, patterns, self.to_utc)
        return times

    def _unambiguous(self, column: pa.Array, patterns: Sequence[str]) -> np.ndarray:
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return np.full(len(column), BAD)
        iso = _cast_iso(column) if pa.types.is_string(column.type) else None
        if iso and not (iso.type.tz and ranges.may_hold_one(column)):
            return _from_timestamps(iso, self.to_utc)
        text = ranges.beginnings(cells.to_text(column), self.joined, self.notes)
        return _from_text(text, patterns, self.to_utc)


def _from_serial(text: pa.Array, to_utc: _ToUtc) -> np.ndarray:
    """Days since the end of 1899, or a day and a fraction apart. Few digits miss the minute that
    was meant, so a time within their rounding of a minute is that minute."""
    text = pc.replace_substring(pc.utf8_trim_whitespace(text), ",", ".")
    found = pc.extract_regex(text, r"^(?P<days>\d{3,6})(?: 0)?(?P<part>\.\d{1,20})?$")
    valid = found.is_valid().to_numpy(zero_copy_only=False)
    days, part = (pc.if_else(valid, found.field(name), "") for name in ("days", "part"))
    digits = pc.utf8_length(part).to_numpy() - 1
    whole, share = (
        pc.binary_join_element_wise("0", each, "").cast(pa.float64()).to_numpy()
        for each in (days, part)
    )
    seconds = share * 86400
    minute = np.rint(seconds / 60) * 60
    is_near = (digits >= 4) & (np.abs(seconds - minute) <= 43200 * 10.0**-digits)
    seconds = np.where(is_near, minute, np.rint(seconds)) + (whole - _SERIAL_OF_1970) * 86400
    return _finish(seconds.astype(np.int64) * clock.SECOND, valid, to_utc)


def _cast_iso(column: pa.Array) -> pa.Array | None:
    """A short cut for plain ISO 8601. Arrow accepts nothing that `_from_text` reads otherwise."""
    for unit, zone in itertools.product(("us", "ns"), (None, "UTC")):
        with contextlib.suppress(pa.ArrowInvalid, UnicodeError):
            kind = pa.timestamp(unit, zone)
            column[:16].cast(kind)  # failing on a few rows is much cheaper than on all
            if unit == "ns":  # which would wrap around in far years
                ends = pc.min_max(column).as_py()
                if not "1700" < (ends["min"] or "") <= ends["max"] < "2262":
                    return None
            return column.cast(kind)
    return None


def _are_in_range(ticks: np.ndarray, micros: int = 1) -> bool:
    low, high = (int(end) * micros for end in (ticks.min(initial=0), ticks.max(initial=0)))
    return low >= _EARLIEST and high < _LATEST


def _finish(micros: np.ndarray, valid: np.ndarray | bool, to_utc: _ToUtc) -> np.ndarray:
    if np.all(valid) and _are_in_range(micros):
        return to_utc(micros)
    valid = valid & (micros >= _EARLIEST) & (micros < _LATEST)
    result = np.full(len(micros), BAD)
    result[valid] = to_utc(micros[valid])
    return result


def _from_ticks(ticks: pa.Array, per_second: int, to_utc: _ToUtc) -> np.ndarray:
    values = (ticks.fill_null(BAD) if ticks.null_count else ticks).to_numpy()
    if per_second > clock.SECOND:
        return _finish(values // (per_second // clock.SECOND), values != BAD, to_utc)
    factor = clock.SECOND // per_second
    if _are_in_range(values, factor):
        return to_utc(values * factor)
    return _finish(np.clip(values, -(2**62) // factor, 2**62 // factor) * factor, True, to_utc)


def _from_timestamps(column: pa.Array, to_utc: _ToUtc) -> np.ndarray:
    to_utc = _already_utc if column.type.tz else to_utc
    return _from_ticks(column.view(pa.int64()), _PER_SECOND[column.type.unit], to_utc)


def _from_unix(column: pa.Array, per_second: int) -> np.ndarray:
    """Whole numbers are read exactly, and others as floats."""
    if pa.types.is_floating(column.type):
        return _from_fractions(column, per_second)
    if not pa.types.is_integer(column.type):
        column = cells.to_text(column)
    with contextlib.suppress(pa.ArrowInvalid):
        if pa.types.is_integer(column.type) or pc.all(pc.ascii_is_decimal(column)).as_py():
            return _from_ticks(column.cast(pa.int64()), per_second, _already_utc)
    text = pc.replace_substring(pc.utf8_trim_whitespace(column.cast(pa.string())), ",", ".")
    whole = pc.match_substring_regex(text, r"^-?0*(\d{1,18}|[1-8]\d{18})$").fill_null(False)
    exact = _from_ticks(pc.if_else(whole, text, None).cast(pa.int64()), per_second, _already_utc)
    rest = _from_fractions(pc.if_else(whole, None, text), per_second)
    return np.where(whole.to_numpy(zero_copy_only=False), exact, rest)


def _from_fractions(column: pa.Array, per_second: int) -> np.ndarray:
    if not pa.types.is_floating(column.type):
        text = column
        # Cut what lies below a microsecond, so that rounding cannot cross into the next period.
        decimals = max(len(str(clock.SECOND // per_second)) - 1, 0)
        text = pc.replace_substring_regex(text, rf"^(\d+\.\d{{{decimals}}})\d+$", r"\1")
        if per_second > clock.SECOND:
            text = pc.replace_substring_regex(text, r"^(\d+)\d{3}\.?$", r"\1e3")
        number = pc.match_substring_regex(text, r"^\d{1,20}(\.\d*)?([eE]\+?\d\d?)?$")
        column = pc.if_else(number, text, None)
    values = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
    valid = np.abs(values) < _LATEST / clock.SECOND * per_second
    micros = np.rint(np.where(valid, values, 0) * (clock.SECOND / per_second)).astype(np.int64)
    return _finish(micros, valid, _already_utc)


def _from_text(column: pa.Array, patterns: Sequence[str], to_utc: _ToUtc) -> np.ndarray:
    text = pc.utf8_trim_whitespace(pc.replace_substring_regex(column, "[\u00a0\u202f]", " "))
    result, pending = np.full(len(text), BAD), np.arange(len(text))
    for pattern in patterns:
        if not len(pending):
            break
        fields = pc.extract_regex(text.take(pending), pattern)
        matched = fields.is_valid().to_numpy(zero_copy_only=False)
        if matched.any():
            result[pending[matched]] = _assemble(fields.filter(matched), to_utc)
        pending = pending[~matched]
    return result


def _offset_minutes(text: str) -> int:
    """Minutes east of UTC, or an impossible number of them."""
    digits = re.sub(r"\D", "", text)
    if not digits:
        return 0
    hours, minutes = (int(digits), 0) if len(digits) <= 2 else divmod(int(digits), 100)
    if hours > 23 or minutes > 59:
        return 2 * _NO_OFFSET
    return (60 * hours + minutes) * (-1 if "-" in text else 1)


def _assemble(fields: pa.StructArray, to_utc: _ToUtc) -> np.ndarray:
    """Builds times from the groups of `time_patterns`, and checks that each one exists."""
    present = {field.name for field in fields.type}

    def read(name: str, convert: Callable[[str], int] = int, absent: int = 0) -> np.ndarray:
        if name not in present:
            return np.full(len(fields), absent)
        encoded = fields.field(name).dictionary_encode()
        values = [convert(text) if text else absent for text in encoded.dictionary.to_pylist()]
        return np.array(values, np.int64)[encoded.indices.to_numpy()]

    def days(count: np.ndarray, unit: str) -> np.ndarray:
        return count.astype(f"datetime64[{unit}]").astype("datetime64[D]").astype(np.int64)

    years = read("Y") - 1970 if "Y" in present else (read("y") + 31) % 100 - 1
    if "V" in present:
        fourth = days(years, "Y") + 3
        date = fourth - (fourth + 3) % 7 + 7 * (read("V") - 1) + read("u") - 1
        valid = (read("V") >= 1) & (date - read("u") + 4 < days(years + 1, "Y"))
    elif "j" in present:
        date = days(years, "Y") + read("j") - 1
        valid = (read("j") >= 1) & (date < days(years + 1, "Y"))
    else:
        month = (
            read("m") if "m" in present else read("b", lambda name: _MONTHS.get(name.lower(), 0))
        )
        date = days(12 * years + month - 1, "M") + read("d") - 1
        valid = (
            (month >= 1) & (month <= 12) & (read("d") >= 1) & (date < days(12 * years + month, "M"))
        )
    hour, minute, second = read("H"), read("M"), read("S")
    half = read("p", lambda letter: "ap".index(letter.lower()), absent=-1)
    valid &= (half < 0) | (hour <= 12)
    hour = np.where(half < 0, hour, hour % 12 + 12 * half)
    valid &= (minute < 60) & (second <= 60) & ((hour < 24) | (hour == 24) & (minute + second == 0))
    seconds = ((date * 24 + hour) * 60 + minute) * 60 + np.minimum(second, 59)  # 60: a leap second
    micros = seconds * clock.SECOND
    if "f" in present:
        digits = pc.utf8_slice_codeunits(pc.utf8_rpad(fields.field("f"), 6, "0"), 0, 6)
        micros += digits.cast(pa.int64()).to_numpy()
    offset = read("z", _offset_minutes, absent=_NO_OFFSET)
    stated = _finish(
        micros - offset * clock.MINUTE, valid & (np.abs(offset) < _NO_OFFSET), _already_utc
    )
    return np.where(offset == _NO_OFFSET, _finish(micros, valid, to_utc), stated)


def likely_unix_unit(number: float) -> str | None:
    """The unit in which a number would be a time in recent decades."""
    return next((name for name, size in UNIX_UNITS.items() if 2e8 <= number / size < 7e9), None)


def advice(text: str, formats: Sequence[str]) -> str:
    """How to make a time readable that was not."""
    if re.fullmatch(r"\d{9,19}([.,]\d*)?", text, re.ASCII):
        unit = likely_unix_unit(float(text.replace(",", ".")))
        if unit and unit not in formats:
            return f"If it is Unix time, set input.time_format: {unit}"
    if formats:
        return f"Check input.time_format, which is {', '.join(map(repr, formats))}"
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text, re.ASCII):
        return "If it is a spreadsheet's serial date, set input.time_format: excel"
    if match := re.match(r"\d\d?([-/.])\d\d?[-/.](\d{4}|\d\d)\b(.*)", text):
        mark, year = match[1], "%Y" if len(match[2]) == 4 else "%y"
        twelve = match[3].upper().endswith("M")
        time = ":".join(["%I" if twelve else "%H", "%M", "%S"][: match[3].count(":") + 1])
        rest = f"{mark}{year} {time}{' %p' if twelve else ''}" if match[3] else f"{mark}{year}"
        return (
            "The order of day and month is never guessed: set input.time_format to "
            f"'%d{mark}%m{rest}' or '%m{mark}%d{rest}'"
        )
    return "Write it as 2024-01-31 08:00:00 or set input.time_format"
