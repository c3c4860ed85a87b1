"""In a log with no ids: events that one person within the assumed limits could have caused."""

import functools
import itertools
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from beam_dp.evaluation.removal.copies.base import Changes, Edits
from beam_dp.evaluation.removal.index import Index, sensor_zones, units_of
from beam_dp.logs import values
from beam_dp.privacy import sequences, shared_rows
from beam_dp.privacy.sorting import starts
from beam_dp.spec.clock import format_instant
from beam_dp.spec.types import Input, Spec

_MOST_VISITS = 2000  # of one person in all, which bounds the work


class AssumedPeople:
    """A candidate is an event, around which a person is made up, or a bad row on its own."""

    def __init__(self, index: Index, spec: Spec) -> None:
        self._index, self._spec, source = index, spec, spec.input
        events = self._events = index.events
        self._has_counts = shared_rows.are_shared(source)
        amounts = events["amount"]
        if source.cumulative:
            self._runs, amounts = _registers(events, source)
        self._amounts = amounts.astype(np.int64) * events["is_used"]  # whole events only
        self._zone = sensor_zones(spec)[events["sensor"]]
        self._period = spec.stated_time.period_of(events["time"])
        self._unit = units_of(events["time"], spec)
        self._usable = np.flatnonzero(self._amounts)
        # A bad reading or a wide row has no one count to lower.
        is_lone = not (source.cumulative or source.wide)
        self._bad = np.flatnonzero(index.is_bad & is_lone)
        visit = self._period[self._usable] * len(spec.zones) + self._zone[self._usable]
        _, first, place = np.unique(visit, return_index=True, return_inverse=True)
        # A zone's busiest periods come first, each once.
        self.weights = np.append(np.full(len(visit), 0.5), np.zeros(len(self._bad)))
        self.weights[first] = np.bincount(place, self._amounts[self._usable])
        self.oddness = index.oddness[np.append(events["row"][self._usable], self._bad)]

    def take_out(self, candidate: int) -> tuple[str, Edits]:
        source = self._spec.input
        if candidate >= len(self._usable):
            row = int(self._bad[candidate - len(self._usable)])
            less: Changes = {str(source.count): lambda cell: _lowered(cell, 1, source)}
            return self._index.place(row), {row: less if self._has_counts else None}
        anchor = int(self._usable[candidate])
        taken = dict(self._person_around(anchor))
        event, total = self._events[anchor], sum(taken.values())
        when = format_instant(event["time"], self._spec.time.timezone)[:16].replace("T", " ")
        how_many = f"{total:,} events, the first" if total > 1 else "1 event"
        who = f"{how_many} at {self._spec.sensors[event['sensor']]}, {when}"
        return who, self._edits(self._spread(taken))

    def _person_around(self, anchor: int) -> Iterator[tuple[int, int]]:
        """Events and how much of each, from the anchor on, for as long as the limits allow."""
        privacy, usable = self._spec.privacy, self._usable
        is_near = (self._unit[usable] == self._unit[anchor]) & (
            self._period[usable] >= self._period[anchor]
        )
        near = usable[is_near]
        zone, period = self._zone[near], self._period[near]
        near = near[np.lexsort([near != anchor, period, zone, zone != self._zone[anchor]])]
        zones = np.split(near, np.flatnonzero(starts(self._zone[near]))[1:])
        visits = (self._visits(own) for own in zones[: privacy.zones_per_person])
        for visit in itertools.islice(itertools.chain.from_iterable(visits), _MOST_VISITS):
            left = privacy.events_per_visit[self._zone[visit[0]]]
            if shared_rows.has_means(self._spec):  # where one event in a row costs so much more
                rows = left // (2 * (self._spec.input.max_count or left))
                yield from ((int(event), 1) for event in visit[: max(rows, 1)])
                continue
            for event in visit[:left].tolist():
                if amount := min(int(self._amounts[event]), left):
                    left -= amount
                    yield event, amount

    def _visits(self, events: np.ndarray) -> Iterator[np.ndarray]:
        """Of one zone's events in the order of periods: those in each period that is visited."""
        privacy, periods, at = self._spec.privacy, self._period[events], 0
        for _ in range(privacy.visits_per_zone):
            if at < len(events):
                yield events[at : np.searchsorted(periods, periods[at], "right")]
                at = int(np.searchsorted(periods, periods[at] + privacy.min_gap))

    def _spread(self, taken: dict[int, int]) -> np.ndarray:
        """How much to take from each event, with its copies and its register's later readings."""
        events, less = self._events, np.zeros(len(self._events), np.int64)
        less[list(taken)] = list(taken.values())
        if self._spec.input.cumulative:
            # Within a run, the later readings are the higher ones. A false one is lower.
            order = np.lexsort([-less, events["amount"], self._runs])
            total, is_first = np.cumsum(less[order]), starts(self._runs[order])
            less[order] = total - (total - less[order])[is_first][np.cumsum(is_first) - 1]
        elif self._spec.input.id and not self._spec.input.changes:
            order = np.lexsort([-less, events["time"], events["sensor"], events["token"]])
            own = events[order]
            is_first = starts(own["token"], own["sensor"], own["time"]) | (own["token"] == 0)
            less[order] = less[order][is_first][np.cumsum(is_first) - 1]
        return less

    def _edits(self, less: np.ndarray) -> Edits:
        source, sensors, edits = self._spec.input, self._spec.sensors, Edits()
        for event, amount in zip(self._events[less > 0], less[less > 0].tolist()):
            row = int(event["row"])
            if not (source.wide or self._has_counts):
                edits[row] = None
                continue
            cells = edits[row] = edits.get(row) or {}
            column = source.count or sensors[event["sensor"]]
            if source.wide == "times":
                cells[column] = lambda _: None
            else:
                cells[column] = functools.partial(_lowered, amount=amount, source=source)
            if source.value:  # `max_count` may hide that there are others in the row
                share = amount / max(int(event["amount"]), amount + 1)
                cells[source.value] = functools.partial(_mean_without, share=share, spec=self._spec)
        return edits


def _registers(events: np.ndarray, source: Input) -> tuple[np.ndarray, np.ndarray]:
    """For each reading: its run from one reset to the next, and how far it rose within that.

    As the guarantee has it, a large fall that the next rise makes up is a false reading.
    """
    order = np.lexsort([events["amount"], events["time"], events["sensor"]])
    reading, is_first = events["amount"][order], starts(events["sensor"][order])
    is_reset, previous = is_first.copy(), np.roll(reading, 1)
    stops = np.append(np.flatnonzero((reading > previous) | is_first), len(reading))
    for fall in np.flatnonzero((reading < previous) & ~is_first).tolist():
        after = stops[np.searchsorted(stops, fall)]
        is_back = after < len(reading) and not is_first[after] and reading[after] >= previous[fall]
        if is_back and previous[fall] - reading[after - 1] > sequences.largest_rise(source):
            previous[after] = max(previous[after], previous[fall])
        else:
            is_reset[fall] = True
    runs, rises = np.zeros(len(reading), np.int64), np.zeros(len(reading))
    runs[order], rises[order] = np.cumsum(is_reset), np.maximum(reading - previous, 0) * ~is_first
    return runs, rises


def _lowered(cell: Any, amount: int, source: Input) -> Any:
    """A count less so much, written as it was."""
    if isinstance(cell, int | float | Decimal):
        return type(cell)(max(cell - amount, 0))
    text = values.as_text(cell)
    marks, digits = re.findall(r"\D", text), re.sub(r"\D", "", text)
    number = values.as_number(text, source)
    if re.fullmatch(r"[1-9]\d{0,2}(\W\d{3})+", text) and number in (None, int(digits)):
        return f"{max(int(digits) - amount, 0):,}".replace(",", marks[0])
    if number is None:
        return cell
    return f"{max(number - amount, Decimal(0)):f}".replace(".", "," if marks[-1:] == [","] else ".")


def _mean_without(cell: Any, share: float, spec: Spec) -> Any:
    """A row's mean, without a share of its events that lay at the far end of `value_range`."""
    if np.isnan(mean := float(values.parse_values(pa.array([cell]))[0])):
        return cell
    own = max(spec.privacy.value_range or (), key=lambda end: abs(end - mean))
    rest = (mean - share * own) / (1 - share)
    return round(rest) if isinstance(cell, int) else type(cell)(f"{rest:.6f}")
