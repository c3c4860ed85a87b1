"""Drops repeated events, and each person's events beyond the bounds of the spec.

Every decision about a person uses that person's own events, in the order of their periods. So
removing one person changes the counts by exactly that person's kept events, and any split into
blocks of whole periods gives the same result. Everything here is private.

Debouncing keeps one event per sensor in each fixed slot of time. A quiet time that restarts at
each kept event would not do: one extra event could then change which of all later ones are kept.
"""

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np

from beam_dp.privacy.counting import Cells, EventBatch, Locator, sum_cells
from beam_dp.spec.types import Spec

# Within a person, zone and period, rows that share a token or a slot are one event. An empty
# token and slot 0 are shared with nothing.
ROW = np.dtype(
    [
        ("person", "S16"),
        ("zone", "<i4"),
        ("period", "<i8"),
        ("token", "S16"),
        ("slot", "<i8"),
        ("count", "<i8"),
    ]
)
# What a person has used of their bounds in one zone.
USAGE = np.dtype([("person", "S16"), ("zone", "<i4"), ("visits", "<i8"), ("last", "<i8")])


def needs_screening(spec: Spec) -> bool:
    return bool(spec.input.person or spec.input.id or spec.input.debounce)


def to_rows(batch: EventBatch, locator: Locator, spec: Spec) -> np.ndarray:
    rows = np.zeros(len(batch.time), ROW)
    rows["zone"], rows["period"] = locator.place(batch)
    rows["count"] = 1 if batch.count is None else batch.count
    if spec.input.person:
        assert batch.person is not None
        rows["person"] = batch.person
    if spec.input.debounce:
        slot = (batch.time - spec.time.start) % spec.time.period // spec.input.debounce
        rows["slot"] = slot * len(spec.sensors) + batch.sensor + 1
        rows["count"] = np.minimum(rows["count"], 1)
    if batch.token is not None:
        # Sensors may number their events alike, and one message may speak for several of them.
        words = batch.token.copy().view("<i8").reshape(-1, 2)
        words[:, 0] ^= batch.sensor * (batch.token != b"")
        rows["token"] = words.view("S16")[:, 0]
    return rows[rows["count"] > 0]


def lanes_of(rows: np.ndarray, lanes: int, by_person: bool) -> np.ndarray:
    """A number for each row, which is the same for rows that must be screened together."""
    if by_person:
        return np.ascontiguousarray(rows["person"]).view("<u8")[::2] % lanes
    return (rows["zone"] + rows["period"]) % lanes


def _ranks(digests: np.ndarray) -> np.ndarray:
    """Small integers that are equal where the digests are."""
    words = np.ascontiguousarray(digests).view("<u8").reshape(-1, 2)
    if not words.any():
        return np.zeros(len(words), np.int64)
    order = np.lexsort(words.T)
    ranks = np.empty(len(words), np.int64)
    ranks[order] = np.cumsum(_starts(*words[order].T)) - 1
    return ranks


def _starts(*columns: np.ndarray) -> np.ndarray:
    """Marks the sorted rows that differ from the row before."""
    changed = np.zeros(len(columns[0]), bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return changed


@dataclasses.dataclass(frozen=True)
class Screen:
    """The state is a `USAGE` table, and a block holds all rows of some whole periods."""

    spec: Spec
    zones: Sequence[int] | None = None  # those that are measured; others use up nobody's bounds

    def initial_state(self) -> np.ndarray:
        return np.zeros(0, USAGE)

    def step(
        self, usage: np.ndarray, rows: np.ndarray, notes: Counter[str]
    ) -> tuple[np.ndarray, Cells]:
        if self.spec.input.person and len(self.zones or self.spec.zones) < len(self.spec.zones):
            usage, rows = (each[np.isin(each["zone"], self.zones or ())] for each in (usage, rows))
        if len(rows):
            seen = int(rows["count"].sum())
            rows = self._visits(rows)
            distinct = int(rows["count"].sum())
            notes["repeated"] += seen - distinct
            if self.spec.input.person:
                usage, rows = self._bound(usage, rows)
                notes["over_bounds"] += distinct - int(rows["count"].sum())
        return usage, sum_cells(rows["zone"], rows["period"], rows["count"])

    def _visits(self, rows: np.ndarray) -> np.ndarray:
        """One row per person, zone and period, in that order, with repeats counted once."""
        columns = [_ranks(rows["person"]), rows["zone"], rows["period"], _ranks(rows["token"])]
        slots = [rows["slot"]] if self.spec.input.debounce else []
        order = np.lexsort([*slots, -rows["count"], *columns[::-1]])
        rows, columns = rows[order], [column[order] for column in columns]
        counted = rows["count"] * (_starts(*columns) | (rows["token"] == b""))
        first = np.flatnonzero(_starts(*columns[:3]))
        if slots:  # an event with several copies lies in the earliest of their slots
            visit, live = np.cumsum(_starts(*columns[:3])), np.flatnonzero(counted)
            live = live[np.lexsort([rows["slot"][live], visit[live]])]
            counted[live] *= _starts(visit[live], rows["slot"][live])
        visits = rows[first]
        visits["count"] = np.add.reduceat(counted, first)
        return visits

    def _bound(self, usage: np.ndarray, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keeps a person's first zones, first visits to each, and first events of each visit."""
        privacy, period = self.spec.privacy, visits["period"]
        begins = _starts(visits["person"], visits["zone"])
        first = np.flatnonzero(begins)
        # `table` has a row for each person and zone, old or new; `at` finds those of this block.
        fresh = np.zeros(len(first), USAGE)
        fresh["person"], fresh["zone"] = visits["person"][first], visits["zone"][first]
        table = np.concatenate([usage, fresh])
        person = _ranks(table["person"])
        _, unique, inverse = np.unique(
            person * len(self.spec.zones) + table["zone"], return_index=True, return_inverse=True
        )
        table, person, at = table[unique], person[unique], inverse[len(usage) :]

        allowed = np.ones(len(table), bool)
        if privacy.zones_per_person is not None:
            arrival = np.zeros(len(table), np.int64)
            arrival[at] = period[first]
            order = np.lexsort([table["zone"], arrival, table["visits"] == 0, person])
            rank = np.arange(len(table)) - np.searchsorted(person[order], person[order])
            allowed[order] = rank < privacy.zones_per_person

        # Lay the zones' visits end to end on one axis, so that one search serves all people.
        origin = int(period.min())
        span = int(period.max()) - origin + 1
        position = (np.cumsum(begins) - 1) * span + period - origin
        keep = np.zeros(len(visits), bool)
        active = np.flatnonzero(allowed[at])
        while len(active):
            used = table[at[active]]
            wait = np.where(used["visits"] > 0, used["last"] + privacy.min_gap - origin, 0)
            found = np.searchsorted(position, active * span + np.clip(wait, 0, span))
            exists = found < np.append(first[1:], len(visits))[active]
            granted = exists & (used["visits"] < privacy.visits_per_zone)
            active, found = active[granted], found[granted]
            keep[found] = True
            table["visits"][at[active]] += 1
            table["last"][at[active]] = period[found]
        kept = visits[keep]
        kept["count"] = np.minimum(kept["count"], np.array(privacy.events_per_visit)[kept["zone"]])
        return table[table["visits"] > 0], kept
