"""What privacy comes to over several units, and over several releases.

Gaussian shifts compose exactly. Laplace noise is composed by dp-accounting, with a distribution of
privacy loss that is at least as revealing as the release:

- Any ε-private release is at most as revealing as randomised response with that ε.
- A shift of discrete Laplace noise is a chain of steps of one, and a step at the rate r is
  randomised response with r. Its trade-off curve lies above that of a continuous Laplace shift of
  2·ln((1 + eʳ)/2), which passes through its corner. A chain of such shifts is at most as revealing
  as their sum (Dong, Roth and Su, 2022, Theorem 2.14). This is the tighter choice at small rates.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from beam_dp.convolution import fft_size
from beam_dp.privacy import calibration, noise
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.clock import Clock

# The most units that someone who is there every day touches in a longer time.
UNITS_IN = {
    "day": {"week": 7, "month": 31, "year": 366},
    "week": {"month": 6, "year": 54},
    "month": {"year": 12},
    "release": {},
}
_FINE_RATE = 0.4
_ENDLESS = 1e9  # the reach of an event that may be counted at any later time
_MOST_TAPS = 1 << 14  # for which a tail is worth bounding
_LEAST_DELTA = 1e-12  # below this, dp-accounting's own truncation shows
_LARGEST_LOSS = 50.0  # past this, composition gains next to nothing over a sum


@dataclasses.dataclass(frozen=True)
class Spend:
    """A Gaussian shift μ, or `copies` independent Laplace shifts ε with rates of at most `rate`."""

    shift: float
    rate: float | None = None
    copies: float = 1

    def over(self, units: float, reach: float) -> "Spend":
        """For so many units, each of which moves the signal of `reach` later ones too.

        Units more than `reach` apart move different values. So they fall into reach + 1 classes
        within which they are orthogonal, and ‖Σyᵢ‖² ≤ (reach + 1)·Σ‖yᵢ‖² by Cauchy-Schwarz.
        """
        if self.rate is None:
            return Spend(self.shift * min(units, math.sqrt((reach + 1) * units)))
        return (
            Spend(self.shift * units, self.rate) if reach else Spend(self.shift, self.rate, units)
        )

    def beside(self, shift: float) -> "Spend":
        """With one more shift of the same signal."""
        return Spend(self.shift * self.copies + shift, self.rate) if shift else self

    @property
    def rho(self) -> float:
        """In zero-concentrated differential privacy (Bun and Steinke, 2016, 1.4 and 1.6)."""
        return self.copies * self.shift**2 / 2


def spend_of(prefilter: Prefilter) -> Spend:
    if prefilter.privacy.noise != "laplace":
        return Spend(prefilter.shift)
    return Spend(prefilter.shift, noise.laplace_rate(min(c.sigma for c in prefilter.channels)))


def reach_of(prefilter: Prefilter, clock: Clock) -> float:
    """How many later units begin before the signal has forgotten one, or a smaller figure for
    which the bound of `Spend.over` still holds.

    Long taps are a head that reaches one unit, and a faint tail. If the tail's gain is at most θ
    times the whole filter's at every frequency, it moves the signal by at most θ·μ (Parseval), and
    the head by (1 + θ)·μ. Each of the two then gets the bound for its own reach.
    """
    privacy = prefilter.privacy
    if privacy.unit == "release":
        return 0
    if privacy.displaced:
        return _ENDLESS
    # The figures for a month and a year are given even if the release is shorter.
    units = clock.by(privacy.unit)
    edges = np.union1d(units.edges(), dataclasses.replace(units, end=None, horizon=None).edges())
    lasts, firsts = clock.period_of(edges - 1), clock.period_of(edges)
    forgotten = lasts + max(shard.memory for shard in prefilter.shards)
    reach = int((np.searchsorted(firsts, forgotten, "right") - np.arange(len(edges))).max())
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


def epsilon_of(spends: Iterable[Spend], delta: float) -> float:
    """The epsilon of independent releases together. It may be infinite."""
    spends = [spend for spend in spends if spend.shift and spend.copies]
    if any(math.isinf(spend.shift * spend.copies) for spend in spends):
        return math.inf
    shift = calibration.compose(spend.shift for spend in spends if spend.rate is None)
    if shift and not delta:
        return math.inf
    pure = [spend for spend in spends if spend.rate is not None]
    gaussian = calibration.epsilon_at(delta, shift)
    summed = gaussian + math.fsum(spend.shift * spend.copies for spend in pure)
    if not pure or delta < _LEAST_DELTA or max(gaussian, *(s.shift for s in pure)) > _LARGEST_LOSS:
        return summed
    return min(summed, _composed(shift, pure, delta, summed))


def _composed(shift: float, pure: list[Spend], delta: float, summed: float) -> float:
    from dp_accounting.pld import privacy_loss_distribution as pld  # slow to import

    grid = {"value_discretization_interval": max(summed * 2e-6, min(s.shift for s in pure) * 2e-4)}
    copies: Counter[tuple[float, float]] = Counter()
    for spend in pure:
        copies[spend.shift, spend.rate or 0] += int(spend.copies)
    total: Any = pld.from_gaussian_mechanism(1 / shift, **grid) if shift else pld.identity(**grid)
    for (epsilon, rate), count in copies.items():
        if rate <= _FINE_RATE and rate < epsilon / 2:
            stretch = 2 * math.log1p(math.expm1(rate) / 2) / rate
            one = pld.from_laplace_mechanism(1 / (epsilon * stretch), **grid)
        else:
            one = pld.from_discrete_laplace_mechanism(epsilon, **grid)
        total = total.compose(one.self_compose(count))
    return float(total.get_epsilon_for_delta(delta))


def epsilon_over(prefilter: Prefilter, clock: Clock) -> dict[str, float]:
    """The epsilon of someone who is there in every unit, for times longer than the unit."""
    privacy = prefilter.privacy
    units = dict(UNITS_IN[privacy.unit])
    if units and (whole := clock.by(privacy.unit).periods or 0) > 1:
        units["release"] = whole
    spend, reach = spend_of(prefilter), reach_of(prefilter, clock)
    return {span: epsilon_of([spend.over(n, reach)], privacy.delta) for span, n in units.items()}
