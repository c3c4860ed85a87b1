"""Counts that depend on a sensor's previous row: the rise of a register, and a change of state.

Claim. One event of a person changes at most two counts of its zone, by one each, and if two then
in opposite directions. `sensitivity.displaced_bound` rests on this.

Registers. The event adds one to each reading from the next one up to the register's next reset.
So the difference of two neighbouring readings grows by one where that run of readings begins,
shrinks by one where it ends, and is otherwise the same. Cutting a difference at 0 and at
`max_count` never widens a change. Three things could break up the run, and do not:

- Decimals. If readings were rounded, an event that adds a half would tip many of them. So it is
  the exact difference that is rounded, at a threshold that depends on its sensor and time alone.
- Readings that share an instant. They have no order, so only the highest is taken. It grows by
  one if all of them do, and where the run begins or ends among them, by one or not at all. The
  local times around a change of the clocks have no order either, and are read as one instant.
- Dropouts. A register that falls by more than `largest_rise`, and with its next rise is back
  where it stood or higher, was not reset. That rise is taken from the reading before the fall.
  The event is in both of those readings or in neither, unless the run begins or ends between them.
  A fall may begin at any reading since the last rise. Otherwise a dropout after a reset would be
  seen only if somebody had passed between the two.

A reset and a dropout can give the very same readings, so no rule is right for all of them. The
claim assumes that no dropout falls by `largest_rise` or less, and that no first rise after a
reset is as large as the fall and larger than `largest_rise`. Nor may the person decide when the
register is read or reset, as they can if it wraps around.

Changes. The event is one row. A row counts if it matches and the row before it does not, so an
added row decides its own count and that of the next row. If it matches, it may count and may stop
the next from counting. If it does not, it may make the next count. Rows that share an instant have
no order, so an instant with both kinds counts one, and leaves the state as it was. Adding a row
that makes an instant such a one also adds at most one there, and the next row's count then moves
down if that instant's count rose, and otherwise up.
"""

from collections import Counter

import numpy as np

from beam_dp.privacy.counting import MILLION
from beam_dp.privacy.sorting import GOLDEN_RATIO, joined, order_by, ranks, starts
from beam_dp.spec import limits
from beam_dp.spec.types import Input

_KEPT_AS = {"person": "person", "tick": "last", "value": "visits"}
# A quiet register that is reset each night often passes yesterday's total with its first rise.
_USUAL_RISE = 100


def largest_rise(source: Input) -> int:
    """A register that is back after a fall of up to so much may just have counted that many."""
    return source.max_count or _USUAL_RISE


def recent(sensor: np.ndarray, time: np.ndarray, value: np.ndarray, source: Input) -> np.ndarray:
    """Of rows from before the range, the numbers of those that tell where a sensor stood.

    For changes, that is its last instant. For a register, it is all from the last instant that has
    a lower reading than a later one. More rows can only make that instant later. So each batch may
    be thinned out by itself, and thinning out what is left of them all gives the same rows.
    """
    if not len(sensor):
        return np.zeros(0, np.intp)
    order = order_by(sensor, time)
    sensor, time, value = sensor[order], time[order], value[order]
    first = np.flatnonzero(starts(sensor, time))
    opens = np.flatnonzero(starts(sensor[first]))
    is_enough = np.ones(len(first), bool)
    if source.cumulative:
        lowest, highest = np.minimum.reduceat(value, first), np.maximum.reduceat(value, first)
        is_enough = lowest < np.roll(highest, -1)
        is_enough[opens - 1], is_enough[opens] = False, True
    since = np.maximum.reduceat(first * is_enough, opens)
    rows_of_sensor = np.diff(first[opens], append=len(order))
    needed: np.ndarray = order[np.arange(len(order)) >= np.repeat(since, rows_of_sensor)]
    return needed


def follow(
    usage: np.ndarray, rows: np.ndarray, source: Input, notes: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The readings on which later counts depend, and the rows with what they count.

    In both, `person` is the sensor. A row's `tick` is its time, `value` its reading and `slot` the
    reading's millionths. Rows with no `count` are from before this job's periods, and only tell
    where a new sensor stood. `usage` has no field for millionths, so they take the place of the
    zone, which it does not need, as a negative number.
    """
    earlier = np.zeros(len(usage), rows.dtype)
    for own, kept in _KEPT_AS.items():
        earlier[own] = usage[kept]
    earlier["slot"] = np.maximum(-usage["zone"], 0)
    history = rows[rows["count"] == 0]
    history = history[~np.isin(history["person"], usage["person"])]
    history = history[recent(ranks(history["person"]), history["tick"], history["value"], source)]
    rows = joined([earlier, history, rows.compress(rows["count"] > 0)], rows.dtype)
    sensor = ranks(rows["person"])
    order = order_by(sensor, rows["tick"], rows["value"], rows["slot"])
    rows, sensor = rows[order], sensor[order]
    opens_instant = starts(sensor, rows["tick"])
    lowest, highest = np.flatnonzero(opens_instant), np.flatnonzero(np.roll(opens_instant, -1))
    if source.changes:
        is_mixed = rows["value"][lowest] != rows["value"][highest]
        plain = highest[~is_mixed]
        needed, counted = _onsets(rows[plain], starts(sensor[plain]))
        counted = np.concatenate([counted, rows[lowest[is_mixed]]])
    else:
        needed, counted = _rises(rows[highest], starts(sensor[highest]), source, notes)
    after = np.zeros(len(needed), usage.dtype)
    for own, kept in _KEPT_AS.items():
        after[kept] = needed[own]
    after["zone"] = -needed["slot"]
    return after, counted[counted["count"] > 0]


def _onsets(rows: np.ndarray, is_first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's last row, and the rows with their counts. `is_first` marks a sensor's first."""
    matched_before = np.where(is_first, 0, np.roll(rows["value"], 1))
    rows["count"] *= rows["value"] > matched_before
    return rows[np.roll(is_first, -1)], rows


def _rises(
    rows: np.ndarray, is_first: np.ndarray, source: Input, notes: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    """As `_onsets`. A register that has fallen also needs each reading that it fell from."""
    number = np.arange(len(rows))
    previous = np.where(is_first, number, number - 1)
    step = _difference(rows, number, previous)
    # The row that the latest rise led to. The readings since then have only fallen or stood still.
    peak = np.maximum.accumulate(np.where(is_first | (step > 0), number, 0))
    rising = np.flatnonzero((step > 0) & (peak[previous] < previous) & (rows["count"] > 0))
    regained = _highest_regained(rows, rising, peak[rising - 1])
    fall = _difference(rows, regained, rising - 1)
    is_dropout = fall > largest_rise(source) * MILLION
    notes["dropouts"] += int(is_dropout.sum())
    if not source.max_count:
        notes["small_returns"] += int(((fall > 0) & ~is_dropout).sum())
    rise = step.copy()
    rise[rising[is_dropout]] = _difference(rows, rising, regained)[is_dropout]
    most = (source.max_count or limits.COUNT) * MILLION
    rows["count"] *= (np.clip(rise, 0, most) + _dither(rows)) // MILLION
    is_last = np.roll(is_first, -1)
    fallen_from = np.isin(peak, peak[is_last]) & (np.roll(step, -1) < 0)
    return rows[is_last | fallen_from], rows


def _highest_regained(rows: np.ndarray, rising: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """For each rising row, bisects for the first reading from its peak on that is not above it."""
    low, high = peaks, rising - 1
    while (low < high).any():
        middle = (low + high) // 2
        is_reached = _difference(rows, rising, middle) >= 0
        low, high = np.where(is_reached, low, middle + 1), np.where(is_reached, middle, high)
    return low


def _difference(rows: np.ndarray, these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """Some readings less others, in millionths. It is cut far beyond any count, to fit."""
    whole = np.clip(rows["value"][these] - rows["value"][those], -(1 << 40), 1 << 40)
    return whole * MILLION + rows["slot"][these] - rows["slot"][those]


def _dither(rows: np.ndarray) -> np.ndarray:
    """Millionths, spread evenly, from a hash of each reading's sensor and time.

    Adding them before rounding down is right on average, even if every rise is below a half.
    """
    mixed = np.ascontiguousarray(rows["person"]).view("<u8")[::2] ^ rows["tick"].astype(np.uint64)
    for _ in range(2):
        mixed = (mixed ^ (mixed >> np.uint64(32))) * GOLDEN_RATIO
    return (mixed >> np.uint64(24)).astype(np.int64) % MILLION
