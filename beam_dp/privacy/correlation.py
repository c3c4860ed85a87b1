"""How much two units of one person can reinforce each other, under Gaussian noise.

Let yᵢ be what a person's unit i adds to the signal, in units of the noise, so that ‖yᵢ‖ ≤ μ. This
module finds cₖ ≤ 1 with |⟨yᵢ, yⱼ⟩| ≤ cₖ·μ² for units k apart. Then n units in a row have

    ‖Σyᵢ‖² ≤ μ²·(n + 2·Σₖ (n − k)·cₖ).

Give an event the size ‖g‖/σ in each channel that it feeds through taps g, or that times |x| if it
adds a value x. Let P(τ) be the largest |correlation| at lag τ, in either direction, of two feeds of
one channel, divided by their ‖g‖. In a channel, two events τ apart then have an inner product of at
most P(τ) times their sizes. So take two sets of events whose sizes add up to Aₕ and A′ₕ in channel
h, and whose lags all have P(τ) ≤ p. By Cauchy-Schwarz over the channels, their inner product is

    at most p·Σₕ Aₕ·A′ₕ ≤ p·‖A‖·‖A′‖.                                                        (1)

`_within_bounds` and `_within_allowance` bound ‖A‖. Any positive number may stand for ‖g‖, if it is
the same throughout, and the code uses the nearest integer.
"""

import dataclasses
import itertools
import math

import numpy as np

from beam_dp import spectra
from beam_dp.privacy.prefilter import Channel, Feed, Prefilter, shift_of
from beam_dp.privacy.spacing import Spacing
from beam_dp.spec.clock import Clock

_FLOAT_ERROR = 1e-9  # of a correlation by FFT, relative to the two norms
_MOST_PAIRS, _MOST_TAPS = 1 << 10, 1 << 23  # of all the feeds that are correlated
_MOST_SOLVED = 2048  # periods in a unit, for which a Toeplitz system is quick


@dataclasses.dataclass
class _Shape:
    """The distinct taps of a channel, and the most noise of any channel that has just these."""

    feeds: list[np.ndarray]
    sigma: float = 0


def correlations(prefilter: Prefilter, clock: Clock) -> np.ndarray | None:
    """c₁, c₂, … up to the last that may be above 0. None if this bound does not apply, or if the
    filter is too large for it."""
    privacy = prefilter.privacy
    if privacy.unit == "release" or privacy.noise == "laplace" or privacy.displaced:
        return None
    shapes = _shapes(prefilter)
    pairs = sum(math.comb(len(shape.feeds) + 1, 2) for shape in shapes)
    taps = sum(len(shape.feeds) * sum(map(len, shape.feeds)) for shape in shapes)
    if pairs > _MOST_PAIRS or taps > _MOST_TAPS:
        return None
    spacing, by_lag = Spacing.of(clock, privacy.unit), _largest_by_lag(shapes)
    end = len(by_lag) - 1
    apart = np.arange(1, spacing.most_apart(end - 1) + 1)
    if not len(apart):
        return np.zeros(0)
    nearest, farthest = spacing.nearest(apart), spacing.farthest(apart)
    ranges = np.minimum(np.column_stack([nearest, farthest + 1]), end)
    peaks = np.maximum.reduceat(by_lag, ranges.ravel())[::2]
    periods = int(spacing.farthest(0)) + 1
    if privacy.allowance:
        if periods * len(shapes) > _MOST_TAPS:
            return None
        ratio = max(_within_allowance(shape, periods, prefilter.shift) for shape in shapes)
        return None if math.isinf(ratio) else np.minimum(peaks * ratio, 1)
    return np.minimum(_within_bounds(prefilter, by_lag, nearest, peaks, periods), 1)


def _shapes(prefilter: Prefilter) -> list[_Shape]:
    shapes: dict[frozenset[int], _Shape] = {}
    for channel in prefilter.channels:
        own = {id(feed.taps): feed.taps for feed in channel.feeds}
        shape = shapes.setdefault(frozenset(own), _Shape(list(own.values())))
        shape.sigma = max(shape.sigma, channel.sigma)
    return list(shapes.values())


def _size(taps: np.ndarray) -> int:
    return max(round(float(np.linalg.norm(taps * 1.0))), 1)


def _correlate(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Σₜ a[t]·b[t − τ] for τ from 0 to len(a) − 1."""
    return spectra.convolve(a * 1.0, b[::-1] * 1.0)[len(b) - 1 :]


def _largest_by_lag(shapes: list[_Shape]) -> np.ndarray:
    """P. Its last entry, 0, holds for all longer lags."""
    largest = np.zeros(max(len(taps) for shape in shapes for taps in shape.feeds) + 1)
    for shape in shapes:
        for a, b in itertools.product(shape.feeds, repeat=2):
            own = np.abs(_correlate(a, b)) / (_size(a) * _size(b)) + _FLOAT_ERROR
            largest[: len(a)] = np.maximum(largest[: len(a)], own)
    return largest


def _within_bounds(
    prefilter: Prefilter, by_lag: np.ndarray, nearest: np.ndarray, peaks: np.ndarray, periods: int
) -> np.ndarray:
    """cₖ under the four bounds, given the least lag and the largest P between units k apart.

    Proof. Split the earlier unit into layers: each zone's last visit, each zone's visit before
    that, and so on. Split the later unit likewise, from its first visits on. Layers number a and b
    are at least nearest + (a + b)·min_gap apart, which gives the p of (1). A layer has one visit to
    each zone, so its ‖A‖ is at most the sensitivity for one visit of a filter whose feeds have the
    single tap ‖g‖. Add (1) up over all pairs of layers.
    """
    privacy = prefilter.privacy
    taps = {id(feed.taps): feed.taps for channel in prefilter.channels for feed in channel.feeds}
    single = {name: np.array([_size(own)]) for name, own in taps.items()}
    flattened = [
        Channel(tuple(Feed(f.zones, single[id(f.taps)]) for f in channel.feeds), channel.sigma)
        for channel in prefilter.channels
    ]
    layer = shift_of(flattened, dataclasses.replace(privacy, visits_per_zone=1))
    visits = min(privacy.visits_per_zone, (periods - 1) // privacy.min_gap + 1)
    pairs = np.convolve(np.ones(visits), np.ones(visits))  # of layers, by a + b
    lags = nearest[:, None] + np.arange(len(pairs)) * privacy.min_gap
    from_there_on = np.maximum.accumulate(by_lag[::-1])[::-1][np.minimum(lags, len(by_lag) - 1)]
    summed: np.ndarray = np.minimum(from_there_on, peaks[:, None]) @ pairs
    return summed * (layer / prefilter.shift) ** 2


def _within_allowance(shape: _Shape, periods: int, shift: float) -> float:
    """A κ with A² ≤ κ·cost in a channel, for the events of one unit. It may be infinite.

    The allowance charges each channel a cost of at least ‖y‖², where y is the response to the
    events with all values at their largest. The costs add up to μ² at most, so ‖A‖² ≤ κ·μ² in (1).
    Events are only ever added, never taken away, and that gives two bounds.

    First, take any signal v that has ⟨v, g⟩ ≥ β·‖g‖ > 0 for the response g to each event of the
    unit. Then β·A ≤ ⟨v, y⟩ ≤ ‖v‖·‖y‖, so κ = ‖v‖²/β².

    Second, with one feed, let r be its autocorrelation, and λ be r(0) less twice the sum of its
    negative values at the lags within a unit. Counts x that add up to n are whole numbers, so
    σ²·cost ≥ λ·Σx² ≥ λ·n. Hence A = ‖g‖·n/σ ≤ ‖g‖·σ·cost/λ, and κ = (‖g‖·σ·μ/λ)².
    """
    first = shape.feeds[0]
    own = spectra.pad(_correlate(first, first), periods)
    mean = sum(spectra.pad(g / _size(g), max(map(len, shape.feeds))) for g in shape.feeds)
    witness = spectra.convolve(np.asarray(mean), _even_weights(own))
    norm = float(np.linalg.norm(witness))
    least = min(_correlate(witness, g)[:periods].min() / _size(g) for g in shape.feeds)
    least -= _FLOAT_ERROR * norm
    ratio = (norm / least) ** 2 if least > 0 else math.inf
    diagonal = own[0] * (1 - 2 * periods * _FLOAT_ERROR) + 2 * np.minimum(own, 0).sum()
    if len(shape.feeds) == 1 and diagonal > 0:
        ratio = min(ratio, (_size(first) * shape.sigma * shift / diagonal) ** 2)
    return float(ratio)


def _even_weights(autocorrelation: np.ndarray) -> np.ndarray:
    """An input whose response has about the same inner product with that of an event in any period
    of a unit. The bound holds whatever this returns, and is then tightest."""
    from scipy.linalg import solve_toeplitz  # slow to import

    ones = np.ones(len(autocorrelation))
    if len(ones) > _MOST_SOLVED or autocorrelation[0] <= 0:
        return ones
    column = autocorrelation / autocorrelation[0]
    column[0] += 1e-6  # a smooth filter's matrix is nearly singular
    return np.asarray(solve_toeplitz(column, ones))
