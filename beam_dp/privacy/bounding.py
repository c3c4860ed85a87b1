"""Drops repeated events, and each person's events beyond the bounds of the spec.

Every decision about a person uses that person's own events, in the order of their periods. So
removing one person changes the counts by exactly that person's kept events, and any split into
blocks of whole periods gives the same result. Everything here is private.

With `privacy.unit`, each unit of a person counts as a person of its own. An event's unit goes by
its own time, so nothing carries over from one unit to the next, even within a period.

Rows of one person, zone and tick are repeats if they share a token or a slot.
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
from beam_dp.privacy.counting import Cells, EventBatch, Locator, cells_of
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.privacy.sorting import GOLDEN_RATIO, add_up, joined, order_by, ranks, starts
from beam_dp.spec.types import Spec

# One or more events. Journals and runners store these, so the fields cannot change.
ROW = np.dtype(
    [
        ("person", "S16"),  # a digest of the person's id and the unit; empty without `input.person`
        ("zone", "<i4"),
        ("period", "<i8"),  # in which the events are measured
        ("token", "S16"),  # a digest of the sensor and `input.id`; empty if there is no id
        ("slot", "<i8"),  # the sensor and the slot of `input.debounce`; 0 without it
        ("count", "<i8"),
        ("tick", "<i8"),  # the period that the spec states, which may be shorter than `period`
        ("value", "<i8"),  # the sum of the events' values
    ]
)
# What a person has used of their bounds in one zone: the number of visits, and the tick of the
# last. With an allowance, there is a row for each kept visit, with its events and its period.
USAGE = np.dtype([("person", "S16"), ("zone", "<i4"), ("visits", "<i8"), ("last", "<i8")])


def needs_bounding(spec: Spec) -> bool:
    """Whether what a row counts depends on other rows, so that they must be brought together."""
    source = spec.input
    return bool(source.person or source.id or source.debounce or source.is_sequence)


def to_rows(batch: EventBatch, locator: Locator, spec: Spec, merge: bool = False) -> np.ndarray:
    """A row for each event. With `merge`, events that are sure to be one visit may share a row."""
    if spec.input.is_sequence:
        return _readings(batch, locator, spec)
    zone, period = locator.place(batch)
    people = batch.person if spec.input.person else None
    assert people or not spec.input.person
    keys = {"zone": zone, "period": period}
    if spec.finer:
        keys["tick"] = spec.finer.period_of(batch.time)
    if people:
        keys["person"] = people.places
        if spec.privacy.unit != "release":
            keys["unit"] = spec.time.by(spec.privacy.unit).period_of(batch.time)
    amounts = [] if batch.count is None else [batch.count]
    if batch.value is not None:
        count = amounts[0] if amounts else np.ones(len(zone), np.int64)
        amounts = [count, count * batch.value]
    if merge and people and len(zone) and batch.token is None and not spec.input.debounce:
        distinct, amounts = add_up(list(keys.values()), amounts)
        keys = dict(zip(keys, distinct))
    rows = np.zeros(len(keys["zone"]), ROW)
    rows["zone"], rows["period"] = keys["zone"], keys["period"]
    rows["tick"], rows["count"] = keys.get("tick", keys["period"]), amounts[0] if amounts else 1
    if batch.value is not None:
        rows["value"] = amounts[1]
    if people:
        words = people.table.take(keys["person"]).view("<u8").reshape(-1, 2)
        if "unit" in keys:
            words[:, 0] += keys["unit"].astype(np.uint64) * GOLDEN_RATIO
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
    return rows if rows["count"].all() else rows.compress(rows["count"] > 0)


def _readings(batch: EventBatch, locator: Locator, spec: Spec) -> np.ndarray:
    """Rows for `sequences.follow`, which says what their fields then mean."""
    is_kept = locator.is_due(batch)
    if len(early := np.flatnonzero(~is_kept)):
        assert batch.value is not None
        history = batch.sensor[early], batch.time[early], batch.value[early]
        is_kept[early[sequences.recent(*history, spec.input)]] = True
        batch = batch.take(is_kept)
    zone, period = locator.place(batch)
    rows = np.zeros(len(zone), ROW)
    digests = [hashlib.blake2b(name.encode(), digest_size=16).digest() for name in spec.sensors]
    rows["person"] = np.array(digests, "S16")[batch.sensor]
    rows["zone"], rows["period"] = zone, period
    rows["tick"], rows["value"], rows["count"] = batch.time, batch.value, locator.is_due(batch)
    if batch.millionths is not None:
        rows["slot"] = batch.millionths
    return rows


def buckets_of(rows: np.ndarray, buckets: int, spec: Spec) -> np.ndarray:
    """Each row's person bucket. Rows that affect each other's counts get the same one.

    Those are the rows of one person, or in a sequence of one sensor. Otherwise they are possible
    repeats, which share a zone and a period.
    """
    if spec.input.person or spec.input.is_sequence or rows.dtype == USAGE:
        return np.ascontiguousarray(rows["person"]).view("<u8")[::2] % buckets
    return (rows["zone"] + rows["period"]) % buckets


def condensed(rows: np.ndarray, spec: Spec) -> np.ndarray:
    """The visits: a row for each person, zone and tick, in that order. Repeats count once."""
    tokens = ranks(rows["token"])
    has_tokens = bool((rows["token"][:1] != b"").any() or tokens.any())
    columns = [ranks(rows["person"]), rows["zone"], rows["tick"] + rows["period"]]
    slots = [rows["slot"]] if spec.input.debounce else []
    ties = [tokens, -rows["count"], rows["value"], *slots] if has_tokens or slots else []
    order = order_by(*columns, *ties)
    rows, columns = rows.take(order), [column[order] for column in columns]
    counted = rows["count"].copy()
    if has_tokens:
        is_original = starts(*columns, tokens[order]) | (rows["token"] == b"")
        counted *= is_original
        if spec.input.value and not spec.input.person:
            rows["value"][is_original] = _value_of_copies(rows["value"], is_original)
    first = np.flatnonzero(starts(*columns))
    if slots:  # an event with several copies lies in the earliest of their slots
        visit, live = np.cumsum(starts(*columns)), np.flatnonzero(counted)
        live = live[np.lexsort([rows["slot"][live], visit[live]])]
        counted[live] *= starts(visit[live], rows["slot"][live])
    visits = rows.take(first)
    visits["token"], visits["slot"] = b"", 0
    visits["count"] = np.add.reduceat(counted, first)
    if spec.input.value:
        visits["value"] = np.add.reduceat(rows["value"] * (counted > 0), first)
    return visits


def _value_of_copies(values: np.ndarray, is_original: np.ndarray) -> np.ndarray:
    """One value for each event, from those of its rows, which may be different people's.

    Values are measured from the middle of their range. This adds the furthest above it to the
    furthest below it, so equal values give that value, and a further row moves the result by no
    more than its own size. Choosing one of the rows could move it by twice that.
    """
    first = np.flatnonzero(is_original)
    above, below = np.maximum.reduceat(values, first), np.minimum.reduceat(values, first)
    return np.maximum(above, 0) + np.minimum(below, 0)


@dataclasses.dataclass(frozen=True)
class BoundContributions:
    """Turns rows into the counts that are kept, one block of whole periods at a time.

    A block must hold all rows of its periods, for everyone in a person bucket. The state between
    blocks is a `USAGE` table.
    """

    spec: Spec
    prefilter: Prefilter | None = None  # an allowance is measured by it

    def initial_state(self) -> np.ndarray:
        return np.zeros(0, USAGE)

    @functools.cached_property
    def _measured(self) -> np.ndarray:
        """Which zones are measured. Events in the others use up nobody's bounds."""
        series = self.prefilter.zones if self.prefilter else self.spec.used_zones
        return np.isin(np.arange(len(self.spec.zones)), self.spec.series.zones_of(series))

    @functools.cached_property
    def _allowance(self) -> Allowance:
        assert self.prefilter
        return Allowance(self.prefilter)

    def __reduce__(self) -> tuple[type, tuple[Spec, Prefilter | None]]:
        return BoundContributions, (self.spec, self.prefilter)  # without what is cached

    def step(
        self, usage: np.ndarray, rows: np.ndarray, notes: Counter[str], stop: int | None = None
    ) -> tuple[np.ndarray, Cells]:
        """The next state, and the counts. Units that end by period `stop` leave the state."""
        if self.spec.input.person and not self._measured.all():
            usage, rows = (each[self._measured[each["zone"]]] for each in (usage, rows))
        if len(rows) and self.spec.input.is_sequence:
            usage, rows = sequences.follow(usage, rows, self.spec.input, notes)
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
        kept = (rows[field] for field in ("zone", "period", "count", "value"))
        return usage, cells_of(self.spec.series, *kept)

    def _allow(self, usage: np.ndarray, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keeps the events that fit each person's allowance.

        `usage` has the visits that earlier blocks kept. They are put through the allowance again,
        ahead of the new ones, which keeps them all and finds how much they left.
        """
        fresh = np.zeros(len(visits), USAGE)
        fresh["person"], fresh["zone"] = visits["person"], visits["zone"]
        fresh["visits"], fresh["last"] = visits["count"], visits["period"]
        table = joined([usage, fresh], USAGE)
        columns = [ranks(table["person"]), table["last"], table["zone"]]
        ticks = [np.append(np.zeros(len(usage), int), visits["tick"])] if self.spec.finer else []
        order = order_by(*columns, *ticks)
        table["visits"][order] = self._allowance.keep(
            *(column[order] for column in (*columns, table["visits"]))
        )
        return table.compress(table["visits"] > 0), self._cut(visits, table["visits"][len(usage) :])

    def _cut(self, visits: np.ndarray, most: np.ndarray) -> np.ndarray:
        """Cuts each visit to `most` events. The sum of its values shrinks in proportion."""
        visits, most = visits.compress(most > 0), most[most > 0]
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
        table = joined([usage, fresh], USAGE)
        person = ranks(table["person"])
        _, unique, inverse = np.unique(
            person * len(self.spec.zones) + table["zone"], return_index=True, return_inverse=True
        )
        table, person, at = table.take(unique), person[unique], inverse[len(usage) :]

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
            used = table.take(at[active])
            wait = np.where(used["visits"] > 0, used["last"] + privacy.min_gap - origin, 0)
            found = np.searchsorted(position, active * span + np.clip(wait, 0, span))
            exists = found < np.append(first[1:], len(visits))[active]
            granted = exists & (used["visits"] < privacy.visits_per_zone)
            active, found = active[granted], found[granted]
            keep[found] = True
            table["visits"][at[active]] += 1
            table["last"][at[active]] = period[found]
        most = np.array(privacy.events_per_visit)[visits["zone"]] * keep
        return table.compress(table["visits"] > 0), self._cut(visits, most)
