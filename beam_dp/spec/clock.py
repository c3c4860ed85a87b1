"""Durations, instants and the grid of periods. Times are microseconds since 1970, in UTC."""

import dataclasses
import datetime as dt
import functools
import itertools
import re
import time
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from beam_dp.errors import BeamDpError

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
FIRST_YEAR, LAST_YEAR = 1900, 2200
# The intervals of the local calendar, with their mean lengths.
CALENDAR = {"day": DAY, "week": WEEK, "month": 2_629_746 * SECOND}
_LOOK_AHEAD = 4 * 366 * DAY  # how far the calendar of a release with no end is checked

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_UNITS = {"w": WEEK, "d": DAY, "h": HOUR, "min": MINUTE, "s": SECOND, "ms": 1000}
_SPELLINGS = {"week": "w", "day": "d", "hour": "h", "hr": "h", "minute": "min", "second": "s"}
_DURATION = re.compile(r"(\d{1,12}(?:\.\d{1,18})?)\s*([a-z]*)", re.ASCII)


def parse_duration(text: str, period: int | None = None) -> Fraction:
    """Microseconds in `30s`, `3min`, `1h`, `7d`, or a bare number of periods."""
    match = _DURATION.fullmatch(text.strip().lower())
    if match:
        number, unit = Fraction(match[1]), match[2]
        if not unit and period:
            return number * period
        for name in (unit, unit.removesuffix("s"), _SPELLINGS.get(unit.removesuffix("s"))):
            if name in _UNITS and unit:
                return number * _UNITS[name]
    bare = ", or a bare number of periods" if period else ""
    raise BeamDpError(f"{text[:40]!r} is not a duration. Write it as 30s, 3min, 1h or 7d{bare}.")


def format_duration(micros: int) -> str:
    for name, size in _UNITS.items():
        if name != "w" and micros % size == 0:
            return f"{micros // size}{name}"
    return f"{micros / 1000:.3f}ms"


def now() -> int:
    return int(time.time() * SECOND)


def to_micros(moment: dt.datetime) -> int:
    return (moment - _EPOCH) // dt.timedelta(microseconds=1)


def parse_instant(text: str, timezone: str) -> int:
    """An ISO 8601 date or time. With no offset it is local to `timezone`."""
    try:
        moment = dt.datetime.fromisoformat(text.strip())
    except ValueError:
        raise BeamDpError(
            f"{text[:40]!r} is not a date or time. Write it as 2024-01-31 or 2024-01-31 08:00."
        ) from None
    if not FIRST_YEAR <= moment.year < LAST_YEAR:
        raise BeamDpError(f"{text!r} is too far off. Use a year from {FIRST_YEAR} to {LAST_YEAR}.")
    return to_micros(moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(timezone)))


def format_instant(micros: int, timezone: str = "UTC") -> str:
    moment = _EPOCH + dt.timedelta(microseconds=int(micros))
    return moment.astimezone(ZoneInfo(timezone)).isoformat()


@functools.lru_cache(maxsize=4096)
def _offset_changes(timezone: str, stretch: int) -> list[tuple[int, int]]:
    """(second, offset) at the start of a stretch of 256 days, and at each change within it."""
    zone = ZoneInfo(timezone)

    def offset(second: int) -> int:
        local = (_EPOCH + dt.timedelta(seconds=second)).astimezone(zone)
        return int((local.utcoffset() or dt.timedelta()).total_seconds())

    first = stretch * 256 * 86400
    changes = [(first, offset(first))]
    for after in range(first + 86400, first + 257 * 86400, 86400):
        if offset(after) != changes[-1][1]:
            before = after - 86400
            while after - before > 1:
                middle = (before + after) // 2
                same = offset(middle) == changes[-1][1]
                before, after = (middle, after) if same else (before, middle)
            changes.append((after, offset(after)))
    return changes


def _offsets(times: np.ndarray, timezone: str, local: bool) -> np.ndarray | int:
    if timezone == "UTC" or not times.size:
        return 0
    low, high = int(times.min()), int(times.max())
    stretches = range((low - 2 * DAY) // (256 * DAY), (high + 2 * DAY) // (256 * DAY) + 1)
    changes = [change for stretch in stretches for change in _offset_changes(timezone, stretch)]
    starts, offsets = (np.array(changes) * SECOND).T
    if local:
        # The old offset holds through a repeated or a skipped hour. That picks the first
        # occurrence of the one and moves the other forward.
        starts[1:] += np.maximum(offsets[:-1], offsets[1:])
    first, last = np.searchsorted(starts[1:], [low, high], "right")
    if first == last:
        return int(offsets[first])
    return offsets[np.searchsorted(starts[1:], times, "right")]


def local_to_utc(times: np.ndarray, timezone: str) -> np.ndarray:
    return times if timezone == "UTC" else times - _offsets(times, timezone, local=True)


def local_to_utc_in_order(times: np.ndarray, timezone: str) -> np.ndarray:
    """As `local_to_utc`, but the times of a repeated or a skipped hour all mean its start.

    Otherwise those of two different hours would be shuffled together.
    """
    instants = local_to_utc(times, timezone)
    if not times.size:
        return instants
    for at, shift in clock_changes(timezone, int(times.min()) - DAY, int(times.max()) + DAY):
        start = at + min(shift, 0)
        local = start + _offsets(np.array([at - 1]), timezone, local=False)
        instants = np.where((times >= local) & (times < local + abs(shift)), start, instants)
    return instants


def time_of_week(times: np.ndarray, timezone: str) -> np.ndarray:
    """Microseconds on the local clock since Monday 00:00."""
    return (times + _offsets(times, timezone, local=False) + 3 * DAY) % WEEK


def hour_slots(times: np.ndarray, timezone: str) -> np.ndarray:
    """The local hour, plus 24 on weekends."""
    day, within = np.divmod(time_of_week(times, timezone), DAY)
    return within // HOUR + 24 * (day >= 5)


def clock_changes(timezone: str, first: int, stop: int) -> list[tuple[int, int]]:
    """When the clocks change between two instants, and by how much."""
    stretches = range(first // (256 * DAY), stop // (256 * DAY) + 1) if timezone != "UTC" else ()
    pairs = (pair for n in stretches for pair in itertools.pairwise(_offset_changes(timezone, n)))
    changes = ((at * SECOND, (offset - before) * SECOND) for (_, before), (at, offset) in pairs)
    return [(at, shift) for at, shift in changes if first < at < stop]


def _calendar_starts(kind: str, numbers: np.ndarray, timezone: str) -> np.ndarray:
    """When local days, weeks (from Monday) or months begin. They are numbered from 1970 on."""
    if kind == "month":
        days = numbers.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    else:
        days = numbers * 7 - 3 if kind == "week" else numbers
    return local_to_utc(days * DAY, timezone)


_FEW_STARTS = 8  # up to so many, comparing with each is quicker than a search


def _calendar_numbers(kind: str, times: np.ndarray, timezone: str) -> np.ndarray:
    if not times.size:
        return times.copy()
    low, high = (int(time) // CALENDAR[kind] for time in (times.min(), times.max()))
    starts = _calendar_starts(kind, np.arange(low - 2, high + 3), timezone)
    first, last = np.searchsorted(starts, [times.min(), times.max()], "right")
    if last - first > _FEW_STARTS:
        return np.searchsorted(starts, times, "right") + (low - 3)
    passed = sum((times >= start for start in starts[first:last]), np.zeros(times.shape, np.int8))
    return passed.astype(np.int64) + (first + low - 3)


@dataclasses.dataclass(frozen=True)
class Clock:
    """The spec's `time` section. Periods are numbered from the one that holds `start`.

    They have one fixed length, or with `calendar` are local days, weeks or months, whose mean
    length `period` then is. The first and the last may be cut short.
    """

    period: int
    start: int
    end: int | None
    timezone: str
    lateness: int
    horizon: int | None
    calendar: str | None = None

    @property
    def stop(self) -> int | None:
        """The instant at which the release ends, if it does."""
        if self.end is None and self.horizon is not None:
            return self.start + self.horizon
        return self.end

    @property
    def foreseen(self) -> int:
        """`stop`, or for a release with no end an instant some years on."""
        return self.start + _LOOK_AHEAD if self.stop is None else self.stop

    @functools.cached_property
    def periods(self) -> int | None:
        """How many periods the release has."""
        return None if self.stop is None else self.period_at(self.stop - 1) + 1

    @property
    def length(self) -> str:
        """A period, as a spec writes it."""
        return self.calendar or format_duration(self.period)

    def by(self, length: str) -> "Clock":
        """The same range in other periods: `day`, `week`, `month`, or a duration."""
        if length in CALENDAR:
            return dataclasses.replace(self, period=CALENDAR[length], calendar=length)
        return dataclasses.replace(self, period=int(parse_duration(length)), calendar=None)

    def require_periods(self) -> int:
        if self.periods is None:
            raise BeamDpError(
                "time.end is missing from the spec, and a job over files needs it: the range "
                "must not come from the data. Add time.end, or run with --state and --until."
            )
        return self.periods

    @functools.cached_property
    def _first_number(self) -> int:
        return int(_calendar_numbers(str(self.calendar), np.array([self.start]), self.timezone)[0])

    def start_of(self, periods: Any) -> Any:
        """When a period begins, or each of an array of them."""
        if not self.calendar:
            return self.start + periods * self.period
        numbers = np.atleast_1d(periods).astype(np.int64) + self._first_number
        starts = _calendar_starts(self.calendar, numbers, self.timezone)
        return starts if np.ndim(periods) else int(starts[0])

    def times(self, first: int, count: int) -> np.ndarray:
        """The starts of `count` periods, from number `first` on."""
        times: np.ndarray = self.start_of(np.arange(first, first + count))
        return times

    def period_of(self, times: np.ndarray) -> np.ndarray:
        if self.calendar:
            return _calendar_numbers(self.calendar, times, self.timezone) - self._first_number
        period = times - self.start
        period //= self.period
        return period

    def period_at(self, instant: int) -> int:
        return int(self.period_of(np.array([instant]))[0])

    def edges(self) -> np.ndarray:
        """The foreseen instants at which one period ends and the next begins."""
        return self.times(1, self.period_at(self.foreseen - 1))

    def first_split(self, longer: "Clock") -> int | None:
        """The first instant at which a period of `longer` begins inside one of these."""
        if not (self.calendar or longer.calendar):
            return longer.start_of(1) if longer.period % self.period else None
        edges = longer.edges()
        inside = edges[self.start_of(self.period_of(edges)) != edges]
        return int(inside[0]) if len(inside) else None

    def most_within(self, longer: "Clock") -> int:
        """The most of these periods that one of `longer` can touch."""
        if not (self.calendar or longer.calendar):
            return -(-longer.period // self.period) + bool(longer.period % self.period)
        edges = longer.times(0, longer.period_at(longer.foreseen - 1) + 2)
        return int((self.period_of(edges[1:] - 1) - self.period_of(edges[:-1])).max()) + 1

    def places_in(self, longer: "Clock", first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For some periods: the period of `longer` that each is in, and its place in that one."""
        numbers = longer.period_of(np.maximum(self.times(first, count), self.start))
        begun = self.period_of(np.maximum(longer.start_of(numbers), self.start))
        return numbers, np.arange(first, first + count) - begun

    def instant(self, period: int) -> int:
        """The start of a period, held within the release's range."""
        instant: int = max(self.start_of(period), self.start)
        return instant if self.stop is None else min(instant, self.stop)

    def closing_time(self, periods: Any) -> Any:
        """When a stream stops waiting for events of its first `periods` periods."""
        return self.start_of(periods) + self.lateness

    def closed(self, instant: int) -> int:
        """How many periods a stream has stopped waiting for at an instant."""
        periods = self.period_at(max(instant - self.lateness, self.start))
        return min(periods, self.periods or periods)

    def label(self, period: int) -> str:
        """The start of a period as local ISO 8601 text."""
        return format_instant(self.start_of(int(period)), self.timezone)
