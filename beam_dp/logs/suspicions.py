"""Notices rows that would be added up wrongly, and names the key that settles it.

It only warns the operator, and changes no count. So it may look at many rows together.
"""

from collections import Counter

import numpy as np

from beam_dp.errors import listing
from beam_dp.privacy.counting import EventBatch
from beam_dp.privacy.sorting import order_by
from beam_dp.spec.clock import DAY, HOUR, MINUTE, clock_changes, time_of_week
from beam_dp.spec.types import Spec

_MOST_ROWS = 1 << 18
_STRETCH = 16 * DAY  # of a long table, some stretches are looked at
_DAILY_RUN = 4


def rises_like_a_register(counts: np.ndarray, follows: np.ndarray) -> bool:
    """`follows` marks the counts, after the first, that are the same sensor's as the one before."""
    steps = np.diff(counts)[follows]
    if len(steps) < 4 or np.mean(steps >= 0) < 0.9 or np.mean(steps > 0) < 0.3:
        return False
    return bool(len(steps) >= 20 or np.median(steps) < 0.1 * np.median(counts))


class Suspicions:
    def __init__(self, spec: Spec) -> None:
        self._spec, clock = spec, spec.time
        changes = clock_changes(clock.timezone, clock.start, clock.foreseen)
        hours = [(at, -shift) for at, shift in changes if shift < 0]
        self._twice = [
            (at, n) for at, n in hours if clock.period_at(at - n) != clock.period_at(at + n - 1)
        ]
        self._rows = np.zeros((3, 0), np.int64)  # sensor, time and count
        self._stride, self._notes = 1, Counter[str]()

    def add(self, batch: EventBatch) -> None:
        time = batch.time
        if self._twice and len(time):
            low, high = time.min(), time.max()
            for at, length in ((at, n) for at, n in self._twice if low < at + n and high >= at - n):
                for name, first in (("first", at - length), ("second", at)):
                    self._notes[f"{name}_of_twice"] += int(
                        ((time >= first) & (time < first + length)).sum()
                    )
        if batch.count is not None and len(time):
            kept = self._sampled(time)
            fresh = np.array(
                [column[kept][:_MOST_ROWS] for column in (batch.sensor, time, batch.count)]
            )
            self._rows = np.hstack([self._rows, fresh])
            while self._rows.shape[1] > _MOST_ROWS and self._stride < 64:
                self._stride *= 2
                fewer = self._rows[:, self._sampled(self._rows[1])]
                self._rows = fewer if fewer.size else self._rows
            self._rows = self._rows[:, :_MOST_ROWS]

    def _sampled(self, time: np.ndarray) -> np.ndarray:
        return (time - self._spec.time.start) // _STRETCH % self._stride == 0

    def notes(self) -> Counter[str]:
        notes, source = self._notes.copy(), self._spec.input
        if self._rows.shape[1] < 2 or source.person:
            return notes
        sensor, time, count = self._rows[:, order_by(*self._rows)]
        follows, gaps = sensor[1:] == sensor[:-1], np.diff(time)
        again = follows & (gaps == 0) & (time[1:] % MINUTE == 0)
        copies = again & (np.diff(count) == 0) & (count[1:] > 1)
        differing = again & (np.diff(count) != 0)
        if not source.id and copies.sum() > differing.sum() / 2:
            notes["copied_rows"] += int(copies.sum())
        local = time_of_week(time[1:][differing], self._spec.time.timezone)
        if len(local) and ((local >= 6 * DAY) & (local < 6 * DAY + 4 * HOUR)).all():
            notes["sunday_twice"] += len(local)
        steps = follows & (gaps > 0)
        notes["registers"] += rises_like_a_register(count, steps)
        gaps = gaps[steps]
        is_regular = (np.abs(np.diff(gaps)) <= gaps[1:] // 20) & (
            gaps[1:] >= 1.9 * self._spec.time.period
        )
        daily = (
            np.convolve(is_regular & (gaps[1:] >= 23 * HOUR), np.ones(_DAILY_RUN))
            if len(gaps) > 1
            else gaps * 0
        )
        if count.max() > 1 and (
            (len(gaps) > 2 and is_regular.mean() > 0.8) or daily.max(initial=0) == _DAILY_RUN
        ):
            notes["coarse_rows"] += 1
        return notes


def _named(notes: Counter[str], prefix: str) -> str:
    return listing(
        [f"'{key[len(prefix) :]}'" for key in notes if key.startswith(prefix) and notes[key]], 5
    )


def doubts(notes: Counter[str]) -> list[str]:
    """Warnings about how the log was read. They are for the operator alone."""
    is_twice = notes["sunday_twice"] or (notes["first_of_twice"] and not notes["second_of_twice"])
    near, near_where, absent = (
        _named(notes, f"{key}:") for key in ("near_sensor", "near_where", "absent")
    )
    found = {
        "Some ids in input.person have leading zeros, and others are plain numbers. 007 and 7 "
        "count as two people. If they are one, that person gets the bounds twice: set "
        "input.ignore_zeros: true.": notes["twin_ids"]
        or (notes["padded_ids"] and notes["numeric_ids"]),
        f"{notes['copied_rows']:,} or more rows repeat the sensor, time and count of another, and "
        "are added to it. If they are copies, set input.id to the time's column.": notes[
            "copied_rows"
        ],
        "The counts hardly ever fall, like the readings of a register, and each is taken for so "
        "many new events. If they are running totals, set input.cumulative: true.": notes[
            "registers"
        ],
        "A register fell and then came straight back, which was taken for a false reading, so "
        "only its rise over the earlier reading counts. If it was reset and counted so many, "
        "set input.max_count to the most that it can rise between two readings.": notes["dropouts"],
        "A register fell a little and then came straight back, which was taken for a reset and new "
        "events. If the low reading was false, people count again, beyond their bounds. Set "
        "input.max_count to the most that it can rise between two readings.": notes[
            "small_returns"
        ],
        "Some counts, such as 1.234, were read as having decimals, and others are whole hundreds. "
        "If the point marks thousands, set input.thousands: point.": notes["point_or_thousands"]
        and notes["whole_hundreds"],
        "Some counts are over half of the largest that is allowed, and on_bad_rows: skip lowers "
        "such counts. If they are true, set input.max_count or on_bad_rows: fail.": notes[
            "near_limit"
        ],
        "Some rows come at a regular interval that is longer than time.period. Each is counted in "
        "its first period, and the periods after it get zero. Make time.period as long as the "
        "rows are, such as `period: day`.": notes["coarse_rows"],
        "The hour that occurs twice when the clocks go back has no offset in the log, so both are "
        "added up in the first, and the second is empty. Someone who came in both then has more "
        "events in one period than they caused there. Export times with an offset or in UTC, "
        "or check time.timezone.": is_twice,
        "Some times, such as 06:00-07:00, were read as ranges, and others like them as having an "
        "offset. Say which they are in input.time_format: with %z for offsets, and without it for "
        "ranges.": notes["ranges"] and notes["short_offsets"],
        f"Some rows were left out whose sensor differs from {near} only in letter case, marks or "
        "leading zeros. If it is the same sensor, add that spelling to its zone.": near,
        f"Some rows were left out whose value differs from {near_where} only in letter case, "
        "marks or leading zeros. If it is the same, add it to input.where.": near_where,
        f"Some files have no column for {absent}, which counts as no events. If it has another "
        "name there, give that under input.rename.": absent,
    }
    return [text for text, applies in found.items() if applies]
