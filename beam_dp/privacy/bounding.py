"""Drops repeated events, and each person's events beyond the bounds of the spec.

Every decision about a person uses that person's own events, in the order of their periods. So
removing one person changes the counts by exactly that person's kept events, and any split into
blocks of whole periods gives the same result. Everything here is private.

With `privacy.unit`, each unit of a person counts as a person of its own. An event's unit goes by
its own time, so nothing carries over from one unit to the next, even within a period.

Debouncing keeps one event per sensor in each fixed slot of time. A quiet time that restarts at
each kept event would not do: one extra event could then change which of all later ones are kept.
"""

import dataclasses
import functools
import hashlib
from collections import Counter

import numpy as np

from beam_dp.privacy import sequences
from beam_dp.privacy.allowance import Allowance
from beam_dp.privacy.counting import Cells, EventBatch, Locator, sum_cells, with_values
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.privacy.sorting import order_by, ranks, starts
from beam_dp.spec.types import Spec

# A tick is a period of the spec's stated clock, and `value` is the sum over the row's events.
# Within a person, zone and tick, rows that share a token or a slot are one event. An empty token
# and slot 0 are shared with nothing.
ROW = np.dtype(
    [
        ("person", "S16"),
        ("zone", "<i4"),
        ("period", "<i8"),
        ("token", "S16"),
        ("slot", "<i8"),
        ("count", "<i8"),
        ("tick", "<i8"),
        ("value", "<i8"),
    ]
)
# What a person has used of their bounds in one zone. With an allowance, there is a row for each
# kept visit, and `visits` has its events.
USAGE = np.dtype([("person", "S16"), ("zone", "<i4"), ("visits", "<i8"), ("last", "<i8")])
_ODD = np.uint64(0x9E3779B97F4A7C15)


def needs_screening(spec: Spec) -> bool:
    source = spec.input
    return bool(source.person or source.id or source.debounce or source.is_sequence)


def to_rows(batch: EventBatch, locator: Locator, spec: Spec) -> np.ndarray:
    rows = np.zeros(len(batch.time), ROW)
    rows["zone"], rows["period"] = locator.place(batch)
    rows["count"] = 1 if batch.count is None else batch.count
    if spec.input.is_sequence:
        digests = [hashlib.blake2b(name.encode(), digest_size=16).digest() for name in spec.sensors]
        rows["person"] = np.array(digests, "S16")[batch.sensor]
        rows["tick"], rows["value"], rows["count"] = batch.time, batch.value, locator.is_due(batch)
        return rows
    rows["tick"] = spec.finer.period_of(batch.time) if spec.finer else rows["period"]
    if batch.value is not None:
        rows["value"] = rows["count"] * batch.value
    if spec.input.person:
        assert batch.person is not None
        rows["person"] = batch.person
        if spec.privacy.unit != "release":
            units = spec.time.by(spec.privacy.unit).period_of(batch.time).astype(np.uint64)
            words = rows["person"].copy().view("<u8").reshape(-1, 2)
            words[:, 0] += units * _ODD
            rows["person"] = words.view("S16")[:, 0]
    if spec.input.debounce:
        slot = (batch.time - spec.stated_time.start_of(rows["tick"])) // spec.input.debounce
        rows["slot"] = slot * len(spec.sensors) + batch.sensor + 1
        rows["count"] = np.minimum(rows["count"], 1)
    if batch.token is not None:
        # Sensors may number their events alike, and one message may speak for several of them.
        words = batch.token.copy().view("<i8").reshape(-1, 2)
        words[:, 0] ^= batch.sensor * (batch.token != b"")
        rows["token"] = words.view("S16")[:, 0]
    return rows if rows["count"].all() else rows[rows["count"] > 0]


def lanes_of(rows: np.ndarray, lanes: int, spec: Spec) -> np.ndarray:
    """A number for each row, which is the same for rows that must be screened together."""
    if spec.input.person or spec.input.is_sequence or rows.dtype == USAGE:
        return np.ascontiguousarray(rows["person"]).view("<u8")[::2] % lanes
    return (rows["zone"] + rows["period"]) % lanes


def condensed(rows: np.ndarray, spec: Spec) -> np.ndarray:
    """One row per person, zone and tick, in that order, with repeats counted once."""
    columns = [
        ranks(rows["person"]),
        rows["zone"],
        rows["tick"] + rows["period"],
        ranks(rows["token"]),
    ]
    slots = [rows["slot"]] if spec.input.debounce else []
    order = order_by(*columns, -rows["count"], rows["value"], *slots)
    rows, columns = rows.take(order), [column[order] for column in columns]
    counted = rows["count"] * (starts(*columns) | (rows["token"] == b""))
    first = np.flatnonzero(starts(*columns[:3]))
    if slots:  # an event with several copies lies in the earliest of their slots
        visit, live = np.cumsum(starts(*columns[:3])), np.flatnonzero(counted)
        live = live[np.lexsort([rows["slot"][live], visit[live]])]
        counted[live] *= starts(visit[live], rows["slot"][live])
    visits = rows.take(first)
    visits["token"], visits["slot"] = b"", 0
    visits["count"] = np.add.reduceat(counted, first)
    if spec.input.value:
        visits["value"] = np.add.reduceat(rows["value"] * (counted > 0), first)
    return visits


def shrunk(rows: np.ndarray, spec: Spec) -> np.ndarray:
    """Rows that are screened to the same counts, with whatever others they are then put."""
    source = spec.input
    may_repeat = source.debounce or source.is_sequence or (rows["token"] != b"").any()
    return rows if may_repeat or not len(rows) else condensed(rows, spec)


@dataclasses.dataclass(frozen=True)
class Screen:
    """The state is a `USAGE` table, and a block holds all rows of some whole periods."""

    spec: Spec
    prefilter: Prefilter | None = None  # an allowance is measured by it

    def initial_state(self) -> np.ndarray:
        return np.zeros(0, USAGE)

    @functools.cached_property
    def _measured(self) -> np.ndarray:
        """Other zones use up nobody's bounds."""
        zones = self.prefilter.zones if self.prefilter else self.spec.used_zones
        return np.isin(np.arange(len(self.spec.zones)), np.remainder(zones, len(self.spec.zones)))

    @functools.cached_property
    def _allowance(self) -> Allowance:
        assert self.prefilter
        return Allowance(self.prefilter)

    def __reduce__(self) -> tuple[type, tuple[Spec, Prefilter | None]]:
        return Screen, (self.spec, self.prefilter)  # without what is cached

    def step(
        self, usage: np.ndarray, rows: np.ndarray, notes: Counter[str], stop: int | None = None
    ) -> tuple[np.ndarray, Cells]:
        """Units that have ended by period `stop` are then forgotten."""
        if self.spec.input.person and not self._measured.all():
            usage, rows = (each[self._measured[each["zone"]]] for each in (usage, rows))
        if len(rows) and self.spec.input.is_sequence:
            usage, rows = sequences.follow(usage, rows, self.spec.input)
            notes["events"] += int(rows["count"].sum())
        elif len(rows):
            seen = int(rows["count"].sum())
            rows = condensed(rows, self.spec)
            distinct = int(rows["count"].sum())
            notes["repeated"] += seen - distinct
            if self.spec.input.person:
                usage, rows = (self._allow if self.spec.privacy.allowance else self._bound)(
                    usage, rows
                )
                notes["over_bounds"] += distinct - int(rows["count"].sum())
        if stop is not None and self.spec.input.person and self.spec.privacy.unit != "release":
            clock, units = self.spec.time, self.spec.time.by(self.spec.privacy.unit)
            begun = units.start_of(units.period_at(clock.start_of(stop)))
            ticks = clock if self.spec.privacy.allowance else self.spec.stated_time
            usage = usage[usage["last"] >= ticks.period_at(begun)]
        if self.spec.scale:
            zones = len(self.spec.zones)
            return usage, with_values(
                rows["zone"], rows["period"], rows["count"], rows["value"], zones
            )
        return usage, sum_cells(rows["zone"], rows["period"], rows["count"])

    def _allow(self, usage: np.ndarray, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The visits kept before are tried again, and are kept again at the same cost."""
        fresh = np.zeros(len(visits), USAGE)
        fresh["person"], fresh["zone"] = visits["person"], visits["zone"]
        fresh["visits"], fresh["last"] = visits["count"], visits["period"]
        table = np.concatenate([usage, fresh])
        columns = [ranks(table["person"]), table["last"], table["zone"]]
        ticks = [np.append(np.zeros(len(usage), int), visits["tick"])] if self.spec.finer else []
        order = order_by(*columns, *ticks)
        table["visits"][order] = self._allowance.keep(
            *(column[order] for column in (*columns, table["visits"]))
        )
        return table[table["visits"] > 0], self._cut(visits, table["visits"][len(usage) :])

    def _cut(self, visits: np.ndarray, most: np.ndarray) -> np.ndarray:
        """The events that are kept of a visit each get its mean value."""
        visits, most = visits[most > 0], most[most > 0]
        kept = np.minimum(visits["count"], most)
        if scale := self.spec.scale:
            total = np.rint(visits["value"] * (kept / visits["count"]))
            visits["value"] = np.clip(total, -kept * scale.most, kept * scale.most)
        visits["count"] = kept
        return visits

    def _bound(self, usage: np.ndarray, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keeps a person's first zones, first visits to each, and first events of each visit."""
        privacy, period = self.spec.privacy, visits["tick"]
        begins = starts(visits["person"], visits["zone"])
        first = np.flatnonzero(begins)
        # `table` has a row for each person and zone, old or new; `at` finds those of this block.
        fresh = np.zeros(len(first), USAGE)
        fresh["person"], fresh["zone"] = visits["person"][first], visits["zone"][first]
        table = np.concatenate([usage, fresh])
        person = ranks(table["person"])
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
        most = np.array(privacy.events_per_visit)[visits["zone"]] * keep
        return table[table["visits"] > 0], self._cut(visits, most)
