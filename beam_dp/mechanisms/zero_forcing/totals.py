"""Channels that measure totals, for outputs that hold both zones and their sums.

This goes past the paper's diagonal G. If a person is in few zones, a total is as cheap to measure
as one zone. Each channel's share is then split between itself and the totals that it is in, all
with one filter, and the post-filter reconciles them by least squares.
"""

import dataclasses
import math

import numpy as np

from beam_dp.mechanisms.common.target import Shape, Target
from beam_dp.mechanisms.zero_forcing import factor
from beam_dp.privacy.prefilter import Channel, Feed, Prefilter, calibrate

_MOST_TOTALS, _MOST_CHANNELS = 32, 1024
_LEAST_SHARE = 1e-4
_WORTHWHILE = 0.98

Rows = dict[tuple[int, Shape], dict[int, float]]  # an output's shape → channel → weight


def _rows(target: Target, prefilter: Prefilter) -> Rows:
    rows: Rows = {}
    for number, channel in enumerate(prefilter.channels):
        for output, (weight, shape) in target.columns[channel.feeds[0].zones[0]].items():
            rows.setdefault((output, shape), {})[number] = weight
    return rows


@dataclasses.dataclass(frozen=True)
class Reconciler:
    """Least squares over channels with the variances D, and totals B of them, by Woodbury."""

    members: np.ndarray  # B: channels × totals
    variances: np.ndarray
    total_variances: np.ndarray

    def spread(self) -> np.ndarray:
        """The covariance of the residuals: each total less the sum of its channels."""
        return np.diag(self.total_variances) + (self.members.T * self.variances) @ self.members

    def error(self, weights: np.ndarray) -> float:
        """Of some weighted sums of the channels, together."""
        shared = (weights * self.variances) @ self.members
        return float(
            (weights**2).sum(0) @ self.variances
            - np.sum(shared.T * np.linalg.solve(self.spread(), shared.T))
        )


def with_totals(target: Target, diagonal: Prefilter) -> Prefilter:
    """The pre-filter with channels for totals, if they lower the planned error."""
    privacy, channels, rows = diagonal.privacy, diagonal.channels, _rows(target, diagonal)
    sums = {tuple(row) for row in rows.values() if len(row) > 1 and len(set(row.values())) == 1}
    totals = sorted(sums, key=lambda each: (-len(each), each))[:_MOST_TOTALS]
    inside, limit = (
        sorted({c for each in totals for c in each}),
        privacy.zones_per_person or math.inf,
    )
    if (
        privacy.noise == "laplace"
        or privacy.series.has_values  # whose shares differ too much from those of counts
        or limit >= len(diagonal.zones)
        or not 0 < len(inside) <= _MOST_CHANNELS
    ):
        return diagonal
    from scipy.optimize import minimize  # slow to import

    parts = {
        name: [row.get(c, 0) for c in inside]
        for name, row in rows.items()
        if not row.keys().isdisjoint(inside)
    }
    energies: dict[Shape, float] = {}
    for (_, shape), row in parts.items():
        energies[shape] = energies.get(shape, 0) + float(np.dot(row, row))
    whole = sum(energies.values())
    taps = factor.best_factor(
        [(math.sqrt(e / whole), s) for s, e in energies.items()], privacy
    ).taps
    gains: dict[tuple[Shape, int], float] = {}

    def gain(shape: Shape, own: np.ndarray) -> float:
        if (shape, id(own)) not in gains:
            gains[shape, id(own)] = factor.noise_gain([(1.0, shape)], own, shape.horizon)
        return gains[shape, id(own)]

    def errors(among: set[int]) -> float:
        return sum(
            weight**2 * channels[c].sigma ** 2 * gain(shape, channels[c].feeds[0].taps)
            for (_, shape), row in rows.items()
            for c, weight in row.items()
            if c in among
        )

    weights = np.array(
        [np.multiply(row, gain(shape, taps) ** 0.5) for (_, shape), row in parts.items()]
    )
    members = np.array([np.isin(inside, each) for each in totals], float).T
    shares = np.array(
        [
            (np.linalg.norm(channels[c].feeds[0].taps) / np.linalg.norm(taps) / channels[c].sigma)
            ** 2
            for c in inside
        ]
    )
    costs = members * np.minimum(members.sum(0), limit) * shares.min()

    def reconciler(split: np.ndarray, used: np.ndarray | slice = slice(None)) -> Reconciler:
        left = np.maximum(shares - costs[:, used] @ split[used], _LEAST_SHARE * shares)
        return Reconciler(members[:, used], 1 / left, 1 / (split[used] * shares.min()))

    rules = np.unique(costs / shares[:, None], axis=0)
    split = minimize(
        lambda x: math.log(reconciler(x).error(weights)),
        np.full(len(totals), 0.2 / rules.sum(1).max()),
        method="SLSQP",
        bounds=[(_LEAST_SHARE / 10, 1)] * len(totals),
        constraints={"type": "ineq", "fun": lambda x: 1 - _LEAST_SHARE - rules @ x},
    ).x
    used = np.flatnonzero(split > _LEAST_SHARE)
    best, mixed = reconciler(split, used), list(channels)
    for number, variance in zip(inside, best.variances.tolist()):
        mixed[number] = Channel((Feed(channels[number].feeds[0].zones, taps),), math.sqrt(variance))
    for number, variance in zip(used.tolist(), best.total_variances.tolist()):
        zones = tuple(sorted(z for c in totals[number] for z in channels[c].feeds[0].zones))
        mixed.append(Channel((Feed(zones, taps),), math.sqrt(variance)))
    found, everything = calibrate(mixed, privacy), set(range(len(channels)))
    scale = (found.channels[0].sigma / mixed[0].sigma) ** 2
    error = scale * (best.error(weights) + errors(everything - set(inside)))
    return found if len(used) and error < _WORTHWHILE * errors(everything) else diagonal
