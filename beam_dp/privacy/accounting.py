"""What privacy comes to over several units, and over several releases.

Gaussian shifts of different releases compose exactly, and `laplace` composes the others. The units
of one release share their noise, and `spacing` and `correlation` bound what they come to.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from beam_dp.privacy import calibration, laplace, noise
from beam_dp.privacy.bounds import Bounds
from beam_dp.privacy.correlation import correlations
from beam_dp.privacy.prefilter import Channel, Feed, Prefilter, shift_of
from beam_dp.privacy.spacing import reach_of
from beam_dp.spec.clock import Clock

# The most units that someone who is there every day touches in a longer time.
UNITS_IN = {
    "day": {"week": 7, "month": 31, "year": 366},
    "week": {"month": 6, "year": 54},
    "month": {"year": 12},
    "release": {},
}
_LEAST_DELTA = 1e-12  # below this, dp-accounting's own truncation shows
_LARGEST_LOSS = 50.0  # past this, composition gains next to nothing over a sum
_WORTH_SPLITTING = 0.75  # a largest shift of one value, as a share of them all

# For some numbers n, a bound on the squared Gaussian shift of n units in a row, over that of one.
# The bound is convex in n, so a straight line between two entries holds too. The last two entries
# give the slope from there on.
Growth = tuple[tuple[int, float], ...]


@dataclasses.dataclass(frozen=True)
class Spend:
    """A Gaussian shift μ, or `copies` independent Laplace shifts ε with rates of at most `rate`,
    of which no single noisy value takes more than `largest`."""

    shift: float
    rate: float | None = None
    copies: float = 1
    largest: float = math.inf

    def over(self, units: float, reach: float, growth: Growth = ()) -> "Spend":
        """For so many units, each of which moves the signal of `reach` later ones too.

        Gaussian shifts get the least of three bounds: the triangle inequality, that of `reach_of`
        and that of `growth`. Laplace shifts add up, and at most reach + 1 units move one value.
        """
        if self.rate is None:
            squared = min(units**2, (reach + 1) * units, _grown(growth, units))
            return Spend(self.shift * math.sqrt(squared))
        if not reach:
            return dataclasses.replace(self, copies=units)
        largest = min(self.largest, self.shift) * min(units, reach + 1)
        return Spend(self.shift * units, self.rate, largest=largest)

    def over_cut(self, units: float, cut: int, reach: float, growth: Growth = ()) -> "Spend":
        """As `over`, where `cut` of the units move the signal by the difference of two shifts."""
        whole = self.over(units, reach, growth)
        if not cut:
            return whole
        summed = whole.shift * whole.copies + cut * self.shift
        if self.rate is None:
            return Spend(min(summed, self.shift * math.sqrt((reach + 1) * (units + 3 * cut))))
        return Spend(summed, self.rate, largest=2 * min(whole.largest, whole.shift))

    @property
    def rho(self) -> float:
        """In zero-concentrated differential privacy (Bun and Steinke, 2016, 1.4 and 1.6)."""
        return self.copies * self.shift**2 / 2


def spend_of(prefilter: Prefilter, bounds: Bounds | None = None) -> Spend:
    """For one unit of a person within the pre-filter's bounds, or within others."""
    shift = shift_of(prefilter.channels, bounds) if bounds else prefilter.shift
    if prefilter.privacy.noise != "laplace":
        return Spend(shift)
    rate = noise.laplace_rate(min(channel.sigma for channel in prefilter.channels))
    return Spend(shift, rate, largest=min(shift, _largest(prefilter, bounds or prefilter.privacy)))


def _largest(prefilter: Prefilter, bounds: Bounds) -> float:
    """The most by which one unit can move a single value under Laplace noise.

    A zone's visits lie in different periods, so they reach that value through different taps. That
    is at most what one visit does to all values of a channel that has only the largest taps.
    """
    if bounds.allowance or bounds.displaced:  # all of a unit's events may fall into one period
        return math.inf
    taps = {id(feed.taps): feed.taps for channel in prefilter.channels for feed in channel.feeds}
    top = {name: np.sort(np.abs(own))[-bounds.visits_per_zone :] for name, own in taps.items()}
    once = dataclasses.replace(bounds, visits_per_zone=1)
    return max(
        shift_of([Channel(tuple(Feed(f.zones, top[id(f.taps)]) for f in c.feeds), c.sigma)], once)
        for c in prefilter.channels
    )


def growth_of(prefilter: Prefilter, clock: Clock, stride: int | None = None) -> Growth:
    """For units in a row, or for any units that are at least `stride` apart. It may be empty."""
    by_distance = correlations(prefilter, clock)
    if by_distance is None:
        return ()
    if stride:  # the jth unit after one is j·stride or more away from it
        by_distance = np.maximum.accumulate(by_distance[::-1])[::-1][stride - 1 :: stride]
    # One more unit adds its own square, and twice its inner product with each earlier one.
    squares = np.cumsum(np.append([0, 1], 1 + 2 * np.cumsum(by_distance)))
    last = len(squares) - 1
    wanted = {*_units_in(prefilter, clock).values(), *(1 << n for n in range(last.bit_length()))}
    return tuple((n, float(squares[n])) for n in sorted(wanted | {last - 1, last}) if n <= last)


def _grown(growth: Growth, units: float) -> float:
    if not growth:
        return math.inf
    (before, lower), (last, upper) = growth[-2:]
    if units > last:
        return upper + (units - last) * (upper - lower) / (last - before)
    counts, squares = np.array(growth).T
    return float(np.interp(units, counts, squares))


def epsilon_of(spends: Iterable[Spend], delta: float) -> float:
    """The epsilon of independent releases together. It may be infinite."""
    spends = [spend for spend in spends if spend.shift and spend.copies]
    summed = plain_sum(spends, delta)
    pure = [spend for spend in spends if spend.rate is not None]
    shift = calibration.compose(spend.shift for spend in spends if spend.rate is None)
    if not pure or delta < _LEAST_DELTA or math.isinf(summed):
        return summed
    if calibration.epsilon_at(delta, shift) > _LARGEST_LOSS:
        return summed
    choices = {_losses(pure, split=False), _losses(pure, split=True)}
    return min([summed, *(laplace.compose(losses, shift, delta) for losses in choices if losses)])


def plain_sum(spends: Iterable[Spend], delta: float) -> float:
    """A quick bound on `epsilon_of`, in which Laplace shifts are just added up."""
    spends = list(spends)
    shift = calibration.compose(spend.shift for spend in spends if spend.rate is None)
    if math.isinf(shift) or (shift and not delta):
        return math.inf
    pure = math.fsum(spend.shift * spend.copies for spend in spends if spend.rate is not None)
    return calibration.epsilon_at(delta, shift) + pure


def _losses(pure: list[Spend], split: bool) -> tuple[tuple[laplace.Loss, int], ...]:
    """Losses that cover the Laplace shifts, with the number of each. Empty if one is too large."""
    counts: Counter[laplace.Loss] = Counter()
    for spend in pure:
        assert spend.rate
        in_pieces = split and spend.largest < _WORTH_SPLITTING * spend.shift
        if (spend.largest if in_pieces else spend.shift) > _LARGEST_LOSS:
            return ()
        if in_pieces:
            loss, count = laplace.in_pieces(spend.shift * spend.copies, spend.largest, spend.rate)
        else:
            loss, count = laplace.as_one(spend.shift, spend.rate), int(spend.copies)
        counts[loss] += count
    return tuple(sorted(counts.items()))


def _units_in(prefilter: Prefilter, clock: Clock) -> dict[str, int]:
    units = dict(UNITS_IN[prefilter.privacy.unit])
    if units and (whole := clock.by(prefilter.privacy.unit).periods or 0) > 1:
        units["release"] = whole
    return units


def epsilon_over(prefilter: Prefilter, clock: Clock) -> dict[str, float]:
    """The epsilon of someone who is there in every unit, for times longer than the unit."""
    spend, reach = spend_of(prefilter), reach_of(prefilter, clock)
    growth = growth_of(prefilter, clock)
    return {
        span: epsilon_of([spend.over(units, reach, growth)], prefilter.privacy.delta)
        for span, units in _units_in(prefilter, clock).items()
    }
