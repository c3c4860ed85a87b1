"""Counts that depend on a sensor's previous row: the rise of a register, and a change of state.

Claim. One event of a person changes at most two counts of its zone, by one each, and if two then
in opposite directions. `sensitivity.displaced_bound` rests on this.

Registers. The event adds one to each reading from the next one up to the register's next reset.
So the difference of two neighbouring readings grows by one where that stretch begins, shrinks by
one where it ends, and is otherwise the same. Cutting a difference at 0 and at `max_count` never
widens a change. The times of readings and resets must not depend on the person. A register that
wraps around breaks this, as the person can move the wrap to another reading.

Changes. The event is one row. A row counts if it matches and the row before it does not, so an
added row decides its own count and that of the next row. If it matches, it may count and may stop
the next from counting. If it does not, it may make the next count. Rows that share an instant have
no order, so an instant with both kinds counts one, and leaves the state as it was. Adding a row
that makes an instant such a one also adds at most one there, and the next row's count then moves
down if that instant's count rose, and otherwise up.
"""

import numpy as np

from beam_dp.privacy.sorting import order_by, ranks, starts
from beam_dp.spec import limits
from beam_dp.spec.types import Input

_KEPT_AS = {"person": "person", "zone": "zone", "tick": "last", "value": "visits"}


def follow(usage: np.ndarray, rows: np.ndarray, source: Input) -> tuple[np.ndarray, np.ndarray]:
    """Each sensor's last reading, and the rows with what they count.

    In both, `person` is the sensor. A row's `tick` is its time and `value` its reading. Rows with
    no `count` are from before this job's periods, and only tell where a new sensor stood.
    """
    latest = np.zeros(len(usage), rows.dtype)
    for own, kept in _KEPT_AS.items():
        latest[own] = usage[kept]
    rows = np.concatenate(
        [latest, rows[(rows["count"] > 0) | ~np.isin(rows["person"], usage["person"])]]
    )
    sensor = ranks(rows["person"])
    order = order_by(sensor, rows["tick"], rows["value"])
    rows, sensor = rows[order], sensor[order]
    mixed = rows[:0]
    if source.changes:
        instant = np.cumsum(starts(sensor, rows["tick"])) - 1
        first = np.flatnonzero(starts(instant))
        is_mixed = rows["value"][first] != rows["value"][np.append(first[1:], len(rows)) - 1]
        mixed, plain = rows[first[is_mixed]], first[~is_mixed]
        rows, sensor = rows[plain], sensor[plain]
    begins = starts(sensor)
    rise = np.diff(rows["value"], prepend=0)
    rise[begins] = rows["value"][begins] if source.changes else 0
    rows["count"] *= np.clip(rise, 0, source.max_count or limits.COUNT)
    ends = rows[np.roll(begins, -1)]
    after = np.zeros(len(ends), usage.dtype)
    for own, kept in _KEPT_AS.items():
        after[kept] = ends[own]
    counted = np.concatenate([rows, mixed])
    return after, counted[counted["count"] > 0]
