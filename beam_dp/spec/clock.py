"""Durations, instants and the grid of periods. Times are microseconds since 1970, in UTC."""

import dataclasses
import datetime as dt
import functools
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
    return times - _offsets(times, timezone, local=True)


def time_of_week(times: np.ndarray, timezone: str) -> np.ndarray:
    """Microseconds on the local clock since Monday 00:00."""
    return (times + _offsets(times, timezone, local=False) + 3 * DAY) % WEEK


@dataclasses.dataclass(frozen=True)
class Clock:
    """The spec's `time` section: periods of one fixed length, numbered from `start`."""

    period: int
    start: int
    end: int | None
    timezone: str
    lateness: int
    horizon: int | None

    @property
    def stop(self) -> int | None:
        """The instant at which the release ends, if it does."""
        if self.end is None and self.horizon is not None:
            return self.start + self.horizon
        return self.end

    @property
    def periods(self) -> int | None:
        """How many periods the release has. The last one may be cut short."""
        return None if self.stop is None else -(-(self.stop - self.start) // self.period)

    def require_periods(self) -> int:
        if self.periods is None:
            raise BeamDpError(
                "time.end is missing from the spec, and a job over files needs it: the range "
                "must not come from the data. Add time.end, or run with --state and --until."
            )
        return self.periods

    def times(self, first: int, count: int) -> np.ndarray:
        """The starts of `count` periods, from number `first` on."""
        return self.start + np.arange(first, first + count) * self.period

    def period_of(self, times: np.ndarray) -> np.ndarray:
        period = times - self.start
        period //= self.period
        return period

    def instant(self, period: int) -> int:
        """The start of a period, or the end of the release if that comes first."""
        instant = self.start + period * self.period
        return instant if self.stop is None else min(instant, self.stop)

    def closing_time(self, periods: Any) -> Any:
        """When a stream stops waiting for events of its first `periods` periods."""
        return self.start + periods * self.period + self.lateness

    def closed(self, instant: int) -> int:
        """How many periods a stream has stopped waiting for at an instant."""
        periods = max((instant - self.lateness - self.start) // self.period, 0)
        return min(periods, self.periods or periods)

    def label(self, period: int) -> str:
        """The start of a period as local ISO 8601 text."""
        return format_instant(self.start + period * self.period, self.timezone)
