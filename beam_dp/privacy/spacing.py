"""How far apart the units of a release lie, in periods, and how many of them a filter reaches."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from beam_dp.convolution import fft_size
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.clock import CALENDAR, DAY, Clock

# Within this time every kind of year occurs: leap or not, and beginning on any weekday.
CALENDAR_CYCLE = 40 * 366 * DAY
ENDLESS = 1e9  # the reach of an event that may be counted at any later time
_MOST_TAPS = 1 << 14  # for which a tail is worth bounding
_FLOAT_ERROR = 1e-6  # of a number of periods


@functools.lru_cache(maxsize=16)
def _periods_at_edges(clock: Clock, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """For each unit, the period in which the unit before it ends, and the one in which it begins.

    It looks past the release's end, as a year's figure is given for a shorter release too.
    """
    units = clock.by(unit)
    edges = units.times(0, units.period_at(max(clock.foreseen, clock.start + CALENDAR_CYCLE)) + 2)
    return clock.period_of(edges - 1), clock.period_of(edges)


@dataclasses.dataclass(frozen=True)
class Spacing:
    """Bounds the lags between the periods of two units, though units differ in length.

    Say that unit i runs from period fᵢ to period lᵢ₊₁, and that lᵢ − i·mean exceeds fⱼ − j·mean by
    at most `slack`, for all i and j. The lags between units k apart run from fᵢ₊ₖ − lᵢ₊₁ to
    lᵢ₊ₖ₊₁ − fᵢ, so they lie within (k − 1)·mean − slack and (k + 1)·mean + slack.
    """

    mean: float  # periods in a unit
    slack: float
    aligned: bool  # no period lies in two units

    @staticmethod
    def of(clock: Clock, unit: str) -> "Spacing":
        lasts, firsts = _periods_at_edges(clock, unit)
        mean, aligned = CALENDAR[unit] / clock.period, bool((firsts > lasts).all())
        even = np.arange(len(firsts)) * mean
        slack = float((lasts - even).max() - (firsts - even).min())
        # An edge inside a period may later fall at any other place in one.
        return Spacing(mean, slack + (0 if aligned else 1) + _FLOAT_ERROR, aligned)

    def nearest(self, apart: np.ndarray) -> np.ndarray:
        """The least lag between units that are one or more apart."""
        lags: np.ndarray = np.ceil((apart - 1) * self.mean - self.slack).astype(np.int64)
        return np.maximum(lags, int(self.aligned))

    def farthest(self, apart: Any) -> Any:
        """The greatest lag between units so many apart, or with 0 within one."""
        return np.floor((apart + 1) * self.mean + self.slack).astype(np.int64)

    def most_apart(self, lag: int) -> int:
        """How far apart the units of two periods can be, at this lag or less."""
        if self.aligned and not lag:
            return 0
        return math.floor((lag + self.slack) / self.mean) + 1

    def least_apart(self, lag: int) -> int:
        """How near the units of two periods can be, at this lag or more."""
        return max(math.ceil((lag - self.slack) / self.mean) - 1, 0)


def reach_of(prefilter: Prefilter, clock: Clock) -> float:
    """How many later units begin before the signal has forgotten one, or a smaller figure for
    which ‖Σyᵢ‖² ≤ (reach + 1)·Σ‖yᵢ‖² still holds, where yᵢ is what unit i adds to the signal.

    Units more than `reach` apart move different values. So they fall into reach + 1 classes within
    which they are orthogonal, and Cauchy-Schwarz gives that bound.

    Long taps are a head that reaches one unit, and a faint tail. If the tail's gain is at most θ
    times the whole filter's at every frequency, it moves the signal by at most θ·μ (Parseval), and
    the head by (1 + θ)·μ. Each of the two then gets the bound for its own reach.
    """
    privacy = prefilter.privacy
    if privacy.unit == "release":
        return 0
    if privacy.displaced:
        return ENDLESS
    lasts, firsts = _periods_at_edges(clock, privacy.unit)
    forgotten = lasts + max(shard.memory for shard in prefilter.shards)
    reach = int((np.searchsorted(firsts, forgotten, "right") - np.arange(len(firsts))).max())
    head = int((firsts[1:] - lasts[:-1]).min())
    if reach < 2 or privacy.noise == "laplace" or any(len(c.feeds) > 1 for c in prefilter.channels):
        return reach
    shapes = {id(c.feeds[0].taps): c.feeds[0].taps for c in prefilter.channels}.values()
    if sum(map(len, shapes)) > _MOST_TAPS:
        return reach
    theta = max(_tail_gain(taps * 1.0, head) for taps in shapes)
    return min(reach, ((1 + theta) * math.sqrt(2) + theta * math.sqrt(reach + 1)) ** 2 - 1)


def _tail_gain(taps: np.ndarray, head: int) -> float:
    """Bounds |tail|/|taps| over frequency. Between grid points, each moves by its slope at most."""
    size, tail = fft_size(256 * len(taps)), np.append(taps[head:], 0)
    (whole, slack), (part, more) = (
        (np.abs(np.fft.rfft(g, size)), np.abs(g) @ (np.arange(len(g)) * math.pi / size + 1e-12))
        for g in (taps, tail)
    )
    return float(((part + more) / (whole - slack)).max()) if whole.min() > slack else math.inf
