"""Upper bounds on how far one person can move a filtered signal: in the ℓ2 norm, for
Gaussian noise, and in the ℓ1 norm, for Laplace noise.

One person changes the counts of at most `zones_per_person` zones. In each, they change at most
`visits_per_zone` periods, `min_gap` or more apart, by at most `events_per_visit`, up or down.
The same holds for the sums of values. A "zone" below is any one series (see `spec.series`).
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from beam_dp.convolution import convolve_exactly, split_digit
from beam_dp.privacy.bounds import Bounds

# All correlations are exact integers. This covers the float sums of them, whose terms are
# fewer than 2²⁰ in a row, and no larger than the bound that they are part of.
ROUND_UP = 1 + 1e-9
# The largest ℓ2 norm of taps. By Cauchy-Schwarz, their correlations then stay below 2⁶⁰.
MAX_TAP_NORM = 2.0**30
_PAIRWISE_ZONES = 64

# A zone's integer taps in each channel that it feeds.
Column = dict[int, np.ndarray]


def correlate(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Σₜ a[t]·b[t − τ] for τ from 1 − len(b) to len(a) − 1, exactly."""
    padded = np.concatenate([a, np.zeros(len(b) - 1, np.int64)])
    return convolve_exactly(padded, b[::-1], len(padded))


def _spaced_sums(values: np.ndarray, count: int, gap: int) -> list[float]:
    """For j = 1 … count, the largest sum of at most j of `values` (≥ 0) that lie `gap` apart."""
    if gap == 1:
        sums = np.cumsum(np.sort(values)[::-1][:count]).tolist() or [0.0]
    elif (values[::gap] == np.maximum.accumulate(values[::-1])[::-1][::gap]).all():
        # The jth choice lies at j·gap or later, and no later value is larger than the one there.
        sums = np.cumsum(values[::gap][:count]).tolist() or [0.0]
    else:
        sums = []
        best = np.zeros(len(values) + gap)  # best[t]: using only positions t and later
        for _ in range(min(count, -(-len(values) // gap))):
            best[: len(values)] = np.maximum.accumulate((values + best[gap:])[::-1])[::-1]
            sums.append(float(best[0]))
    return (sums + sums[-1:] * count)[:count]


def visits_bound(autocorrelation: np.ndarray, visits: int, gap: int) -> float:
    """Bounds ‖Σᵢ αᵢ·g(t − tᵢ)‖² over |αᵢ| ≤ 1 and `visits` times at least `gap` apart.

    Proof. With r the autocorrelation of g, the norm is Σᵢⱼ αᵢαⱼ·r(tᵢ − tⱼ), at most
    n·r(0) + 2·Σ_{i<j} |r(tⱼ − tᵢ)|. Fix i. The lags to the n − i later visits are all at least
    `gap`, and `gap` apart, so their terms add up to no more than the best such choice of n − i
    lags. This is exact for one and for two visits.
    """
    later = _spaced_sums(np.abs(autocorrelation[gap:]).astype(float), visits - 1, gap)
    return visits * float(autocorrelation[0]) + 2 * sum(later)


def _cross_correlation(a: Column, b: Column, weights: Mapping[int, float]) -> np.ndarray:
    """The correlation of two columns at every lag, summed over channels; lag 0 is the middle."""
    alike: dict[float, list[int]] = {}
    for channel in a.keys() & b.keys():
        alike.setdefault(weights.get(channel, 1.0), []).append(channel)
    reach = max((max(len(a[c]), len(b[c])) for each in alike.values() for c in each), default=1)
    parts = (weight * _summed(a, b, shared, reach) for weight, shared in alike.items())
    return sum(parts, np.zeros(2 * reach - 1))


def _summed(a: Column, b: Column, shared: Sequence[int], reach: int) -> np.ndarray:
    # One channel's correlation fits in 63 bits, and their sum need not: it is kept in two halves.
    high, low = np.zeros((2, 2 * reach - 1), np.int64)
    pairs = {(id(a[c]), id(b[c])): (a[c], b[c]) for c in shared}
    for name, copies in Counter((id(a[c]), id(b[c])) for c in shared).items():
        x, y = pairs[name]
        for total, half in zip((high, low), split_digit(correlate(x, y), 32)):
            total[reach - len(y) : reach + len(x) - 1] += copies * half
    carry, low = split_digit(low, 32)
    return (high + carry) * 2.0**32 + low


def column_bound(column: Column, visits: int, gap: int, weights: Mapping[int, float]) -> float:
    """Δ² of one zone with one event per visit. For one visit this is Theorem 2."""
    if visits == 1:
        return math.fsum(int(taps @ taps) * weights.get(c, 1.0) for c, taps in column.items())
    both_sides = _cross_correlation(column, column, weights)
    return visits_bound(both_sides[len(both_sides) // 2 :], visits, gap)


def displaced_bound(column: Column, weights: Mapping[int, float]) -> float:
    """Δ² of one event in a log of registers or of changes; `bounds_of` adds a person's up.

    There, one event changes at most two counts of its zone, by one each, in opposite directions,
    and in any periods (see `sequences`). With r the autocorrelation, that moves the signal by
    ‖g(t − a) − g(t − b)‖² = 2·(r(0) − r(a − b)) at most, which also covers a single count.
    """
    both_sides = _cross_correlation(column, column, weights)
    return 2 * float(both_sides[len(both_sides) // 2] - both_sides.min(initial=0))


@dataclasses.dataclass
class Bounder:
    """Bounds Δ² for groups of zones. It remembers columns, which zones often share."""

    privacy: Bounds
    _known: dict[tuple[tuple[int, float], ...], float] = dataclasses.field(default_factory=dict)

    def group(
        self, columns: Sequence[Column], events: Sequence[int], weights: Mapping[int, float]
    ) -> np.ndarray:
        """Entry j bounds Δ² of zones that share channels, for a person in j + 1 of them.
        A channel's square counts with its weight, which is 1 unless given.

        Proof. Let yᵢ be the change due to zone i and Cᵢⱼ ≥ |⟨yᵢ, yⱼ⟩|. Cauchy-Schwarz allows
        Cᵢⱼ = ‖yᵢ‖‖yⱼ‖, which is the triangle inequality. Each of the n visits to zone i meets the
        n visits to zone j at lags `gap` apart, which gives a second choice; for one visit it is
        the paper's Theorem 5. Then ‖Σyᵢ‖² ≤ Σᵢ Σⱼ Cᵢⱼ over the zones visited, and each inner sum
        is at most Cᵢᵢ plus the j largest other entries of row i.
        """
        visits, gap = self.privacy.visits_per_zone, self.privacy.min_gap
        k = np.array(events, float)
        norms = k * np.sqrt([self._alone(column, weights) for column in columns])
        triangle = np.cumsum(np.sort(norms)[::-1]) ** 2
        shapes = [tuple((c, id(taps)) for c, taps in column.items()) for column in columns]
        distinct = dict(zip(shapes, columns))
        if self.privacy.displaced or len(distinct) == 1 or len(columns) > _PAIRWISE_ZONES:
            return triangle
        overlap = {
            (s, t): _spaced_sums(np.abs(_cross_correlation(a, b, weights)), visits, gap)[-1]
            for s, a in distinct.items()
            for t, b in distinct.items()
        }
        pairs = (
            visits * np.outer(k, k) * np.array([[overlap[s, t] for t in shapes] for s in shapes])
        )
        pairs = np.minimum(pairs, np.outer(norms, norms))
        np.fill_diagonal(pairs, 0)
        rows = np.cumsum(np.column_stack([norms**2, -np.sort(-pairs)[:, :-1]]), axis=1)
        return np.minimum(triangle, np.triu(-np.sort(-rows, axis=0)).sum(axis=0))

    def _alone(self, column: Column, weights: Mapping[int, float]) -> float:
        name = tuple((id(taps), weights.get(c, 1.0)) for c, taps in column.items())
        if name not in self._known:
            visits, gap = self.privacy.visits_per_zone, self.privacy.min_gap
            self._known[name] = (
                displaced_bound(column, weights)
                if self.privacy.displaced
                else column_bound(column, visits, gap, weights)
            )
        return self._known[name]


def worst_person(groups: Sequence[np.ndarray], zones: int | None) -> float:
    """Δ² over groups that share no channel, where groups[g][j] bounds j + 1 zones of group g.

    Their squared norms add (Theorem 3), so the worst person solves a knapsack problem.
    """
    if zones is None or zones >= sum(map(len, groups)):
        return float(sum(group.max() for group in groups))
    singles = np.sort([group[0] for group in groups if len(group) == 1])[::-1][:zones]
    best = np.zeros(zones + 1)  # best[j]: with at most j zones
    best[1 : len(singles) + 1] = singles
    best = np.cumsum(best)
    for group in groups:
        if len(group) > 1:
            before = best.copy()
            for used, value in enumerate(group[:zones], 1):
                best[used:] = np.maximum(best[used:], before[:-used] + value)
    return float(best[-1])


def absolute_bound(columns: dict[int, Column], rates: Sequence[float], privacy: Bounds) -> float:
    """The ℓ1 sensitivity of the channels times their rates, by the triangle inequality."""
    shapes = {id(taps): taps for column in columns.values() for taps in column.values()}
    norms = {name: int(np.abs(taps).sum()) for name, taps in shapes.items()}
    each = [
        privacy.events_per_visit[zone] * math.fsum(norms[id(g)] * rates[c] for c, g in own.items())
        for zone, own in columns.items()
    ]
    parts = privacy.series.split_by_sums([*columns])
    ranked = (sorted((each[i] for i in part), reverse=True) for part in parts)
    worst = [one for part in ranked for one in part[: privacy.zones_per_person]]
    return privacy.visits_per_zone * math.fsum(worst) * (2 if privacy.displaced else 1)
