"""What the releases of a ledger come to together, for one person and unit.

Zones excuse nothing: one person can pass the sensors of two releases.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

from beam_dp.privacy.accounting import UNITS_IN, Spend, epsilon_of
from beam_dp.spec.clock import Clock

Span = tuple[int, float]  # from an instant up to another, which may be infinite
_BY_LENGTH = list(UNITS_IN)


@dataclasses.dataclass(frozen=True, eq=False)
class Charge:
    """One release."""

    spend: Spend  # for one person and unit
    unit: str
    reach: float  # see `accounting.reach_of`
    enforced: bool
    timezone: str
    start: int
    stop: int | None

    def _units(self, unit: str) -> Clock:
        return Clock(1, self.start, self.stop, self.timezone, 0, None).by(unit)

    @functools.cached_property
    def span(self) -> Span:
        """Its range, widened to whole units."""
        if self.unit == "release":
            return self.start, math.inf if self.stop is None else self.stop
        units = self._units(self.unit)
        return units.start_of(0), units.start_of(units.periods) if units.periods else math.inf

    def meets(self, span: Span) -> bool:
        return self.span[0] < span[1] and span[0] < self.span[1]

    def unit_at(self, unit: str, instant: int) -> Span:
        units = self._units(unit)
        return units.start_of(number := units.period_at(instant)), units.start_of(number + 1)

    def within(self, span: Span) -> Spend:
        """For someone who is in every one of its units that a span touches."""
        if self.unit == "release":
            return self.spend
        first, stop = max(span[0], self.span[0]), min(span[1], self.span[1])
        units = self._units(self.unit)
        last = math.inf if math.isinf(stop) else units.period_at(int(stop) - 1)
        return self.spend.over(last - units.period_at(first) + 1, self.reach)

    def for_part(self, window: Span) -> Spend:
        """For all that a person does in a window, which may cut through units.

        Without a part of a unit's events, bounding may keep others in their place. Both sets are
        within the bounds, so the signal moves by at most twice the sensitivity.
        """
        cut = [edge for edge in window if self.start < edge < (self.stop or math.inf)]
        if self.unit == "release":
            units = {self.span for _ in cut}
        else:
            units = {u for e in map(int, cut) if (u := self.unit_at(self.unit, e))[0] != e}
        extra = self.spend.shift * len(units) if self.enforced else 0
        return self.within(window).beside(extra)


def overlapping(charge: Charge, charges: Sequence[Charge]) -> list[Charge]:
    return [other for other in charges if other.meets(charge.span)]


def spent_with(
    charge: Charge, charges: Sequence[Charge], delta: float, unit: str | None = None
) -> tuple[float, str]:
    """The largest epsilon of one person and unit, in the time of one of the releases, and the unit.

    By default that is the longest unit of the releases that overlap it, so that none of them is
    held to less than it promised.
    """
    others = overlapping(charge, charges)
    unit = unit or max((other.unit for other in others), key=_BY_LENGTH.index)
    if unit == "release":
        return epsilon_of((other.within(charge.span) for other in others), delta), unit
    # The releases in a unit change only where one begins or ends. A month's length varies too.
    begins = {max(other.start, charge.start) for other in others}
    windows = {charge.unit_at(unit, instant) for instant in begins}
    for _ in range(1 if all(o.unit == unit for o in others) else 12):
        windows |= {charge.unit_at(unit, int(stop)) for _, stop in windows}
    cases = {
        tuple(other.for_part(window) for other in charges if other.meets(window))
        for window in windows
        if charge.meets(window)
    }
    return max(epsilon_of(case, delta) for case in cases), unit


def spent_in_all(charges: Sequence[Charge], delta: float) -> float:
    """The epsilon of someone who is in every unit of every release."""
    return epsilon_of((charge.within(charge.span) for charge in charges), delta)
