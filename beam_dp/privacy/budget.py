"""What the releases of a ledger come to together, for one person and unit.

A *window* is a time in which the budget covers all that a person does. Each release has windows
over its own range and in its own time zone: one for each of the budget's units. If the budget names
no unit, they are those of the release's own unit, and of each longer unit of a release that
overlaps it. A window is charged for every release that its events can move.

Adding a release only adds windows and charges, so the order of entry makes no difference. Zones
excuse nothing: one person can pass the sensors of two releases.
"""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from beam_dp.privacy import accounting
from beam_dp.privacy.accounting import UNITS_IN, Growth, Spend
from beam_dp.privacy.spacing import CALENDAR_CYCLE
from beam_dp.spec.clock import DAY, Clock

FOREVER = 1 << 62
_BY_LENGTH = list(UNITS_IN)
_YEAR = 366 * DAY


@functools.cache
def _calendar(unit: str, timezone: str) -> Clock:
    """Its periods are the units, numbered from 1970 on."""
    return Clock(1, 0, None, timezone, 0, None).by(unit)


@dataclasses.dataclass(frozen=True, eq=False)
class Charge:
    """One release."""

    spend: Spend  # for one person and unit
    unit: str
    timezone: str
    start: int
    stop: int  # or FOREVER
    reach: float  # see `spacing.reach_of`
    growth: Growth
    enforced: bool
    # What a register or a log of changes counts depends on the last row before the range, however
    # old that is. So an event of any earlier time can move the release as far as one within it.
    looks_back: bool

    @functools.cached_property
    def span(self) -> tuple[int, int]:
        """Its range, widened to whole units."""
        if self.unit == "release":
            return self.start, self.stop
        units = _calendar(self.unit, self.timezone)
        first = units.start_of(units.period_at(self.start))
        if self.stop == FOREVER:
            return first, FOREVER
        return first, units.start_of(units.period_at(self.stop - 1) + 1)

    @property
    def moved_from(self) -> int:
        """The earliest time whose events can move it."""
        return -FOREVER if self.looks_back else self.start

    def over(self, units: float, cut: int = 0) -> Spend:
        """For a person's events in so many of its units, `cut` of which hold others of theirs too.

        Without a part of a unit's events, bounding may keep others in their place. Both sets are
        within the bounds, so that unit moves the signal by the difference of two shifts.
        """
        return self.spend.over_cut(units, cut if self.enforced else 0, self.reach, self.growth)


@dataclasses.dataclass(frozen=True)
class Spent:
    """The epsilon of one window."""

    epsilon: float
    unit: str
    start: int
    stop: int


class _Windows:
    """Windows as arrays. One whose unit is `release` stands for a person who is there at no other
    time, so it cuts through no unit."""

    def __init__(self, starts: np.ndarray, stops: np.ndarray, units: np.ndarray) -> None:
        self.starts, self.stops, self.units = starts, stops, units
        self._numbers: dict[tuple[str, str], list[np.ndarray]] = {}

    def moving(self, charge: Charge) -> np.ndarray:
        """The windows whose events can move a release."""
        first = np.maximum(self.starts, charge.moved_from)
        return np.flatnonzero(first < np.minimum(self.stops, charge.stop))

    def _around_edges(self, charge: Charge) -> list[np.ndarray]:
        """The release's unit just before and at each window's start, and likewise for its stop."""
        name = charge.unit, charge.timezone
        if name not in self._numbers:
            stops = np.where(self.stops == FOREVER, self.starts, self.stops)
            instants = self.starts - 1, self.starts, stops - 1, stops
            number = np.zeros_like if charge.unit == "release" else _calendar(*name).period_of
            self._numbers[name] = [number(each) for each in instants]
        return self._numbers[name]

    def spends(self, charge: Charge) -> Iterator[tuple[Spend, np.ndarray]]:
        """Each spend that a release can have in a window, and the windows in which it has that."""
        at = self.moving(charge)
        starts, stops = self.starts[at], self.stops[at]
        before, first, last, after = (numbers[at] for numbers in self._around_edges(charge))
        cut = ((before == first) & (starts > charge.start)).astype(int)
        cut += (last == after) & (stops < charge.stop)
        cut[self.units[at] == _BY_LENGTH.index("release")] = 0
        touched = np.ones(len(at))
        if charge.unit != "release":
            units = _calendar(charge.unit, charge.timezone)
            own_last = math.inf if charge.stop == FOREVER else units.period_at(charge.stop - 1)
            own_first = -math.inf if charge.looks_back else units.period_at(charge.start)
            last = np.where(stops == FOREVER, math.inf, last)
            touched += np.minimum(last, own_last) - np.maximum(first, own_first)
        cut = np.minimum(cut, touched)
        for count in np.unique(touched).tolist():
            for cuts in np.unique(cut[touched == count]).tolist():
                yield charge.over(count, int(cuts)), at[(touched == count) & (cut == cuts)]


def _units_held_to(charges: Sequence[Charge], unit: str | None) -> list[tuple[Charge, str]]:
    """Each release with each unit that its windows have."""
    if unit:
        return [(charge, unit) for charge in charges]
    starts, stops = np.array([charge.span for charge in charges]).reshape(-1, 2).T
    ranks = np.array([_BY_LENGTH.index(charge.unit) for charge in charges])
    return [
        (charge, _BY_LENGTH[rank])
        for charge, start, stop, own in zip(charges, starts, stops, ranks)
        for rank in np.unique(ranks[(starts < stop) & (stops > start) & (ranks >= own)])
    ]


def _lay_out(
    held: list[tuple[Charge, str]],
) -> tuple[_Windows, dict[tuple[Charge, str], np.ndarray]]:
    """All windows, and the numbers of those that each release has with each unit."""
    # Once no release begins or ends any more, the windows repeat with the calendar.
    horizon = max(c.start if c.stop == FOREVER else c.stop for c, _ in held) + CALENDAR_CYCLE
    ranges: dict[tuple[str, str], dict[Charge, tuple[int, int]]] = defaultdict(dict)
    for charge, unit in held:
        # A year before its start, a release that looks back has been in each kind of window.
        first = charge.start - _YEAR if charge.looks_back else charge.start
        ranges[unit, charge.timezone][charge] = first, min(charge.stop, horizon)
    columns, owned, count = [], {}, 0
    for (unit, timezone), own in ranges.items():
        if unit == "release":
            starts, stops = np.array([charge.span for charge in own]).T
            firsts = lasts = np.arange(len(own))
        else:
            units, (begins, ends) = _calendar(unit, timezone), np.array(list(own.values())).T
            firsts, lasts = units.period_of(begins), units.period_of(ends - 1)
            edges = units.start_of(np.arange(firsts.min(), lasts.max() + 2))
            starts, stops = edges[:-1], edges[1:]
            firsts, lasts = firsts - firsts.min(), lasts - firsts.min()
        for charge, first, last in zip(own, firsts.tolist(), lasts.tolist()):
            owned[charge, unit] = count + np.arange(first, last + 1)
        columns.append((starts, stops, np.full(len(starts), _BY_LENGTH.index(unit))))
        count += len(starts)
    return _Windows(*map(np.concatenate, zip(*columns))), owned


class Accounts:
    """What one or more releases spend in each of their windows. `unit` is the budget's."""

    def __init__(self, charges: Sequence[Charge], unit: str | None) -> None:
        self._charges, self._unit = charges, unit
        # The releases of a ledger share most of their windows.
        self._plain_sum = functools.cache(functools.partial(self._add_up, accounting.plain_sum))
        self._epsilon = functools.cache(functools.partial(self._add_up, accounting.epsilon_of))
        self._windows, self._owned = _lay_out(_units_held_to(charges, unit))
        size = len(self._windows.starts)
        self._squared = np.zeros(size)  # the Gaussian shift
        copies: dict[Spend, np.ndarray] = defaultdict(lambda: np.zeros(size, np.int32))
        for charge in charges:
            for spend, at in self._windows.spends(charge):
                if spend.rate is None:
                    self._squared[at] += spend.shift**2
                else:
                    copies[spend][at] += 1
        # The table says how often each window has each Laplace shift. Many of its rows are alike,
        # and `_mix` names the first window with the same row.
        self._laplace = list(copies)
        table = np.column_stack([*copies.values(), np.zeros(size, np.int32)])
        first_with: dict[bytes, int] = {}
        changes = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=1)))
        numbers = [first_with.setdefault(table[at].tobytes(), at) for at in changes.tolist()]
        self._table, self._mix = table, np.repeat(numbers, np.diff(changes, append=size))

    def _add_up(
        self, rule: Callable[[list[Spend], float], float], window: int, delta: float
    ) -> float:
        counts = self._table[window]
        pure = [self._laplace[i] for i in np.flatnonzero(counts) for _ in range(counts[i])]
        return rule([Spend(math.sqrt(self._squared[window])), *pure], delta)

    def _is_covered(self, window: int, others: list[int]) -> bool:
        """Whether one of the others has all that a window has."""
        used = np.flatnonzero(self._table[window])
        has_all = (self._table[others][:, used] >= self._table[window, used]).all(axis=1)
        return bool((has_all & (self._squared[others] >= self._squared[window])).any())

    def _worst(self, windows: np.ndarray, delta: float, above: float) -> Spent | None:
        """The window with the largest epsilon, if that is above a limit. Composing Laplace noise is
        slow, so a window is passed over if its plain sum or a larger window settles it."""
        units = self._windows.units
        ordered = windows[np.lexsort([-units[windows], -self._squared[windows]])]
        _, firsts = np.unique(self._mix[ordered], return_index=True)
        sums = {window: self._plain_sum(window, delta) for window in ordered[firsts].tolist()}
        worst, tried = None, list[int]()
        for window in sorted(sums, key=lambda window: (-sums[window], -units[window])):
            if sums[window] <= above or self._is_covered(window, tried):
                continue
            tried.append(window)
            if (epsilon := self._epsilon(window, delta)) > above:
                start, stop = int(self._windows.starts[window]), int(self._windows.stops[window])
                worst, above = Spent(epsilon, _BY_LENGTH[units[window]], start, stop), epsilon
        return worst

    def spent_with(self, charge: Charge, delta: float) -> Spent:
        """The worst of a release's windows."""
        own = [self._owned[charge, unit] for unit in _BY_LENGTH if (charge, unit) in self._owned]
        worst = self._worst(np.concatenate(own), delta, above=-1)
        assert worst
        return worst

    def excess(self, new: Charge, epsilon: float, delta: float) -> Spent | None:
        """The worst window over the budget, of those that one release adds or is charged to."""
        earlier = set(_units_held_to([c for c in self._charges if c is not new], self._unit))
        in_use, added = np.zeros((2, len(self._squared)), bool)
        for held, windows in self._owned.items():
            in_use[windows] = True
            added[windows] |= held not in earlier
        added[self._windows.moving(new)] = True
        return self._worst(np.flatnonzero(in_use & added), delta, above=epsilon)


def spent_in_all(charges: Sequence[Charge], delta: float) -> float:
    """The epsilon of someone who is there all the time, from the first release to the last."""
    start, stop = min(c.start for c in charges), max(c.stop for c in charges)
    whole = _Windows(*np.array([[start], [stop], [_BY_LENGTH.index("release")]]))
    return accounting.epsilon_of((spend for c in charges for spend, _ in whole.spends(c)), delta)
