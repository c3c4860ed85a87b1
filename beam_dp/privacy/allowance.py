"""Keeps as many of a person's events as fit their allowance. What it is given is private.

Let u be the kept events of one person and unit, and measure Gu in units of each channel's noise.
Let Δ₁ be the pre-filter's bound on one event. The events are tried in the order of period and then
zone. One is kept if the cost of all kept so far would still be at most the allowance B.

Claim. With Gaussian noise ‖Gu‖₂² ≤ B·Δ₁², and with Laplace noise ‖Gu‖₁ ≤ ⌊B⌋·Δ₁. These are the
sensitivities that `prefilter.shift_of` uses.

Proof. ‖Gu‖₂² = Σᵢⱼ Kᵢⱼ over all pairs of kept events, where Kᵢⱼ is the inner product of their two
responses: the exact integer correlation of their taps at their lag, over σ², summed over the
channels that both feed. The cost of a pair is Kᵢⱼ/Δ₁², rounded up to a multiple of 2⁻²⁴, and costs
are added in integers. The total is checked at each event that is kept, so it ends at B or less.
With Laplace noise, an event costs the ℓ1 norm of its response over Δ₁, rounded up, and the triangle
inequality does the rest. A release that ends cuts Gu short, which only lowers either norm.

With `input.value`, an event also moves the sum of its zone's values, by an amount x that the range
bounds. That adds Σ xᵢxⱼKᵢⱼ, so a pair is charged the largest x² times |K|, whatever its values are.

What is kept depends on the person's own events in that unit, and on no later ones. So removing
them changes the counts by u exactly, and a stream keeps what a batch job keeps.
"""

import dataclasses
import math
from collections import Counter

import numpy as np

from beam_dp import spectra
from beam_dp.privacy import noise, sensitivity
from beam_dp.privacy.prefilter import Prefilter, columns_of, linked, shift_of
from beam_dp.privacy.sorting import distinct, starts

_ONE = 1 << 24  # the cost of one event in the zone where it weighs most
_LEAST = _ONE >> 6  # no event is cheaper, which bounds the work and the state per person
_FLOAT_ERROR = 1e-10  # relative, of a sum of up to 2²⁰ floats

# The channels that two zones share. Each is the ids of the zones' taps, its sigma, and the most
# that an event adds if it sums values, or else 0. With each comes the number of channels like it.
_Overlap = tuple[tuple[tuple[int, int, float, int], int], ...]


class Allowance:
    def __init__(self, prefilter: Prefilter) -> None:
        privacy, self._channels = prefilter.privacy, prefilter.channels
        self._linear, allowance = privacy.noise == "laplace", privacy.allowance or 1
        self._limit = _ONE * math.floor(allowance) if self._linear else int(_ONE * allowance)
        one = shift_of(self._channels, dataclasses.replace(privacy, allowance=None))
        self._scale = _ONE / one ** (1 if self._linear else 2)
        columns = columns_of(self._channels)
        self._taps = {id(g): g for column in columns.values() for g in column.values()}
        self._tables: dict[_Overlap, np.ndarray] = {}
        # The most that an event adds to the input of each channel that sums values.
        self._most: dict[int, int] = {}
        by_zone: dict[int, sensitivity.Column] = {}
        for number, column in sorted(columns.items()):
            series = privacy.series[number]
            by_zone.setdefault(series.zone, {}).update(column)
            if series.sums == "values":
                self._most |= dict.fromkeys(column, series.per_event)
        # Zones that feed the same channels with the same taps are of one kind.
        kinds: dict[tuple[tuple[int, int], ...], int] = {}
        self._kind = np.zeros(len(privacy.series.by_zone("events")), np.int64)
        for zone, column in sorted(by_zone.items()):
            feeds = tuple((channel, id(taps)) for channel, taps in column.items())
            self._kind[zone] = kinds.setdefault(feeds, len(kinds))
        self._feeds = list(map(dict, kinds))
        self._group = np.zeros(len(kinds), np.int64)
        for number, members in enumerate(linked(self._feeds)):
            self._group[members] = number
        self._own = np.array([max(self._alone(kind), _LEAST) for kind in range(len(kinds))])

    def _alone(self, kind: int) -> int:
        if not self._linear:
            return int(self._table(self._overlap(kind, kind))[0])
        norm = sum(
            int(np.abs(self._taps[name]).sum())
            * noise.laplace_rate(self._channels[c].sigma)
            * self._most.get(c, 1)
            for c, name in self._feeds[kind].items()
        )
        return math.ceil(norm * self._scale * (1 + _FLOAT_ERROR))

    def _overlap(self, earlier: int, later: int) -> _Overlap:
        a, b = self._feeds[earlier], self._feeds[later]
        return tuple(
            Counter(
                (a[c], b[c], self._channels[c].sigma, self._most.get(c, 0)) for c in a if c in b
            ).items()
        )

    def _table(self, overlap: _Overlap) -> np.ndarray:
        """The cost of a pair of events at each lag. The last entry, 0, holds for longer ones."""
        if overlap not in self._tables:
            length = max((len(self._taps[a]) for (a, *_), _ in overlap), default=0) + 1
            total = np.zeros(length)
            for (a, b, sigma, most), copies in overlap:
                exact = sensitivity.correlate(self._taps[a], self._taps[b])[
                    len(self._taps[b]) - 1 :
                ]
                term = spectra.pad(exact * (copies * self._scale / sigma**2), length)
                term = np.abs(term) * most**2 if most else term
                total += term + _FLOAT_ERROR * np.abs(term)
            self._tables[overlap] = np.ceil(total).astype(np.int64)
        return self._tables[overlap]

    def _pair_costs(self, earlier: np.ndarray, later: np.ndarray, lag: np.ndarray) -> np.ndarray:
        pairs, inverse = distinct(earlier * len(self._feeds) + later, len(self._feeds) ** 2)
        numbers: dict[_Overlap, int] = {}
        overlaps = (self._overlap(*divmod(pair, len(self._feeds))) for pair in pairs.tolist())
        which = np.array([numbers.setdefault(each, len(numbers)) for each in overlaps])[inverse]
        tables = list(map(self._table, numbers))
        lengths = np.array(list(map(len, tables)))
        places = (np.cumsum(lengths) - lengths)[which] + np.minimum(lag, lengths[which] - 1)
        return np.concatenate(tables)[places]

    def keep(
        self, person: np.ndarray, period: np.ndarray, zone: np.ndarray, count: np.ndarray
    ) -> np.ndarray:
        """How many events of each visit to keep. People are numbered from 0, and the visits are
        in the order of person, period and zone. Each round settles one visit of every person."""
        kind, people = self._kind[zone], int(person[-1]) + 1
        own, group = self._own[kind], self._group[kind]
        kept, cross = np.zeros((2, len(person)), np.int64)  # cross: with the events kept so far
        slack, waiting = np.full(people, self._limit), np.arange(len(person))
        while len(fitting := waiting[own[waiting] + cross[waiting] <= slack[person[waiting]]]):
            at = fitting[starts(person[fitting])]
            square = 0 * at if self._linear else own[at]
            line = own[at] if self._linear else cross[at]
            kept[at] = n = _most(square, line, slack[person[at]], count[at])
            slack[person[at]] -= n * (n * square + line)
            latest = np.full(people, len(person))
            latest[person[at]] = at
            waiting = waiting[waiting > latest[person[waiting]]]
            before = latest[person[waiting]]
            near = group[before] == group[waiting]
            if near.any() and not self._linear:
                a, b = before[near], waiting[near]
                cross[b] += 2 * kept[a] * self._pair_costs(kind[a], kind[b], period[b] - period[a])
        return kept


def _most(square: np.ndarray, line: np.ndarray, slack: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The largest n ≤ count with n²·square + n·line ≤ slack, given that 1 fits."""
    if not square.any():
        return np.minimum(count, slack // line)
    root = (np.sqrt(line * 1.0 * line + 4.0 * square * slack) - line) / (2 * square)
    n = np.minimum(root.astype(np.int64) + 1, count)
    while (over := n * (n * square + line) > slack).any():
        n -= over
    return n
