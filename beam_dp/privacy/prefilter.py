"""The pre-filter and its noise: the only step that turns private data into public data."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from beam_dp.convolution import convolve_exactly
from beam_dp.errors import BeamDpError
from beam_dp.privacy import calibration, noise, sensitivity
from beam_dp.privacy.bounds import Bounds
from beam_dp.privacy.keys import Key
from beam_dp.spec import limits
from beam_dp.spec.types import Privacy

_KEYS, _PER_KEY = 64, 16


def per_key(count: int) -> int:
    """How many of `count` channels run under one Beam key: one for up to 64, and at most 16."""
    return min(-(-count // _KEYS), _PER_KEY)


@dataclasses.dataclass(frozen=True, eq=False)
class Feed:
    """Integer taps applied to the sum of some series. `zones` has their numbers."""

    zones: tuple[int, ...]
    taps: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Channel:
    """One private signal: the sum of its feeds, plus noise with standard deviation `sigma`.

    The paper's diagonal G has one channel per zone, with one feed.
    """

    feeds: tuple[Feed, ...]
    sigma: float


def linked(links: Iterable[Iterable[int]]) -> list[list[int]]:
    """The numbers of the entries of `links`, grouped so that no two groups share an item."""
    parent: list[int] = []
    first_user: dict[int, int] = {}

    def root(i: int) -> int:
        while parent[i] != i:
            parent[i] = i = parent[parent[i]]
        return i

    for i, items in enumerate(links):
        parent.append(i)
        for item in items:
            parent[root(first_user.setdefault(item, i))] = root(i)
    groups: dict[int, list[int]] = {}
    for i in range(len(parent)):
        groups.setdefault(root(i), []).append(i)
    return list(groups.values())


def columns_of(channels: Sequence[Channel]) -> dict[int, sensitivity.Column]:
    """The taps of each series, by channel."""
    shapes = {id(feed.taps): feed.taps for channel in channels for feed in channel.feeds}
    if not all(np.linalg.norm(g * 1.0) <= sensitivity.MAX_TAP_NORM for g in shapes.values()):
        raise BeamDpError("The pre-filter is damaged: its taps are too large for exact sums.")
    columns: dict[int, sensitivity.Column] = {}
    for number, channel in enumerate(channels):
        for feed in channel.feeds:
            for zone in feed.zones:
                if number in columns.setdefault(zone, {}):
                    raise BeamDpError("The pre-filter is damaged: a zone feeds a channel twice.")
                columns[zone][number] = feed.taps
    return columns


def shift_of(channels: Sequence[Channel], privacy: Bounds) -> float:
    """How far one person can move the channels, in units of their noise. It is rounded up.

    For Gaussian noise this is μ, the ℓ2 sensitivity of the channels divided by their sigmas. For
    Laplace noise it is ε, the ℓ1 sensitivity of the channels times their rates.
    """
    columns = columns_of(channels)
    if privacy.noise == "laplace":
        rates = [noise.laplace_rate(channel.sigma) for channel in channels]
        one = sensitivity.absolute_bound(columns, rates, privacy)
        return one * math.floor(privacy.allowance or 1) * sensitivity.ROUND_UP
    zones, bounder, bounds = list(columns), sensitivity.Bounder(privacy), []
    groups = [[zones[i] for i in group] for group in linked(columns.values())]
    for members in groups:
        if len(privacy.series.split_by_sums(members)) > 1:
            raise BeamDpError("The pre-filter is damaged: a channel has both counts and values.")
        sigmas = {number: channels[number].sigma for zone in members for number in columns[zone]}
        sigma = min(sigmas.values())
        weights = {number: (sigma / own) ** 2 for number, own in sigmas.items()}
        events = [privacy.events_per_visit[zone] for zone in members]
        bounds.append(
            bounder.group([columns[zone] for zone in members], events, weights) / sigma**2
        )
    parts = privacy.series.split_by_sums([members[0] for members in groups])
    squared = sum(
        sensitivity.worst_person([bounds[i] for i in part], privacy.zones_per_person)
        for part in parts
    )
    return math.sqrt(squared * (privacy.allowance or 1)) * sensitivity.ROUND_UP


def gain(channels: Sequence[Channel]) -> int:
    """The most by which a channel can multiply a count that all its zones have."""
    return max(sum(len(f.zones) * int(np.abs(f.taps).sum()) for f in c.feeds) for c in channels)


def allowed_shift(privacy: Privacy) -> float:
    if privacy.noise == "laplace":
        return privacy.epsilon
    return 1 / calibration.noise_multiplier(privacy.epsilon, privacy.delta, privacy.calibration)


def calibrate(channels: Sequence[Channel], privacy: Bounds) -> Prefilter:
    """Scales the noise of all channels alike, to the least that meets the guarantee."""
    sigmas = np.array([channel.sigma for channel in channels])

    def with_sigmas(chosen: np.ndarray) -> tuple[Channel, ...]:
        return tuple(Channel(c.feeds, sigma) for c, sigma in zip(channels, chosen.tolist()))

    def excess(trial: Sequence[Channel]) -> float:
        return shift_of(trial, privacy) / allowed_shift(privacy) * sensitivity.ROUND_UP

    if privacy.noise != "laplace":
        return Prefilter(with_sigmas(sigmas * excess(channels)), privacy)
    rates = sigmas.min() / sigmas
    rates /= excess(with_sigmas(noise.laplace_sigma(rates)))
    return Prefilter(with_sigmas(noise.laplace_sigma(np.minimum(rates, noise.MAX_RATE))), privacy)


@dataclasses.dataclass(frozen=True, eq=False)
class Prefilter:
    """v = Gu + w. It cannot be built with less noise than its taps and `privacy` require."""

    channels: tuple[Channel, ...]
    privacy: Bounds  # whose `noise` is no longer `auto`

    def __post_init__(self) -> None:
        assert self.privacy.noise != "auto"
        if not all(0 < channel.sigma <= noise.MAX_SIGMA for channel in self.channels):
            raise BeamDpError(
                "This guarantee needs noise of millions of events on each count. Raise "
                "privacy.epsilon, or lower the allowance, events_per_visit or visits_per_zone."
            )
        if not self.shift <= allowed_shift(self.privacy):
            raise BeamDpError("The pre-filter has too little noise for the stated guarantee.")

    @functools.cached_property
    def shift(self) -> float:
        return shift_of(self.channels, self.privacy)

    @functools.cached_property
    def cap(self) -> int:
        """A public cap on counts that rules out overflow. It is the same in every channel, so
        capping never widens a difference."""
        return min(limits.COUNT, self._room)

    @functools.cached_property
    def _room(self) -> int:
        return (1 << 62) // max(gain(self.channels), 1)

    @functools.cached_property
    def shards(self) -> tuple[Shard, ...]:
        size = per_key(len(self.channels))
        return tuple(self._shard(first, size) for first in range(0, len(self.channels), size))

    def _shard(self, first: int, size: int) -> Shard:
        channels = self.channels[first : first + size]
        read = {number for channel in channels for feed in channel.feeds for number in feed.zones}
        of_values = tuple(n for n in sorted(read) if self.privacy.series[n].sums == "values")
        return Shard(first, channels, self.cap, self.privacy.noise, of_values, self._room)

    @functools.cached_property
    def zones(self) -> list[int]:
        """The series that are read at all."""
        return sorted({zone for shard in self.shards for zone in shard.zones})

    @functools.cached_property
    def totals(self) -> dict[int, list[int]]:
        """Each channel that measures the sum of some earlier channels, with their numbers."""
        homes: dict[int, int] = {}
        found = {}
        for number, channel in enumerate(self.channels):
            own = {homes.setdefault(zone, number) for zone in channel.feeds[0].zones}
            if number not in own:
                found[number] = sorted(own)
        return found

    @property
    def pools(self) -> dict[int, tuple[int, ...]]:
        """The series that each channel adds up, for the channels that are not in `totals`."""
        return {n: c.feeds[0].zones for n, c in enumerate(self.channels) if n not in self.totals}

    def to_dict(self) -> dict[str, Any]:
        shapes = {id(f.taps): f.taps for channel in self.channels for f in channel.feeds}
        numbers = {name: number for number, name in enumerate(shapes)}
        channels = [
            {
                "sigma": channel.sigma,
                "feeds": [
                    {"zones": list(feed.zones), "taps": numbers[id(feed.taps)]}
                    for feed in channel.feeds
                ],
            }
            for channel in self.channels
        ]
        taps = [taps.tolist() for taps in shapes.values()]
        return {"taps": taps, "channels": channels, "noise": self.privacy.noise}

    @staticmethod
    def from_dict(stored: dict[str, Any], privacy: Bounds) -> Prefilter:
        shapes = [np.array(taps, np.int64) for taps in stored["taps"]]
        channels = [
            Channel(
                tuple(Feed(tuple(f["zones"]), shapes[f["taps"]]) for f in c["feeds"]), c["sigma"]
            )
            for c in stored["channels"]
        ]
        kind = "laplace" if stored.get("noise") == "laplace" else "gaussian"
        return Prefilter(tuple(channels), dataclasses.replace(privacy, noise=kind))


@dataclasses.dataclass(frozen=True)
class ShardState:
    """The next period, and the raw counts before it that the taps still reach. Private."""

    next: int
    counts: np.ndarray = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Shard:
    """Some consecutive channels, from number `first` on, which run under one Beam key."""

    first: int
    channels: tuple[Channel, ...]
    cap: int
    noise: str
    of_values: tuple[int, ...] = ()  # its series that sum values, which may be negative
    value_cap: int = 0  # on the size of those, in place of `cap`

    @functools.cached_property
    def zones(self) -> list[int]:
        return sorted({z for channel in self.channels for f in channel.feeds for z in f.zones})

    @functools.cached_property
    def memory(self) -> int:
        return max(len(feed.taps) for channel in self.channels for feed in channel.feeds) - 1

    def initial_state(self) -> ShardState:
        return ShardState(0, np.zeros((len(self.zones), 0), np.int64))

    def step(
        self, state: ShardState, counts: np.ndarray, key: Key
    ) -> tuple[ShardState, np.ndarray]:
        """Counts (zones × periods) in, the private signal (channels × periods) out."""
        after, filtered = self.filter(state, counts)
        return after, self.add_noise(filtered, state.next, key)

    def filter(self, state: ShardState, counts: np.ndarray) -> tuple[ShardState, np.ndarray]:
        """Gu, exactly. It is still private."""
        periods = counts.shape[1]
        is_value, most = np.isin(self.zones, self.of_values)[:, None], self.value_cap
        capped = np.clip(counts, is_value * -most, np.where(is_value, most, self.cap))
        window = np.concatenate([state.counts, capped], 1, dtype=np.int64)
        rows = {zone: row for row, zone in enumerate(self.zones)}
        filtered = np.zeros((len(self.channels), periods), np.int64)
        for values, channel in zip(filtered, self.channels):
            for feed in channel.feeds:
                summed = window[[rows[zone] for zone in feed.zones]].sum(0)
                values += convolve_exactly(summed, feed.taps, periods)
        kept = window[:, max(window.shape[1] - self.memory, 0) :].copy()
        return ShardState(state.next + periods, kept), filtered

    def add_noise(self, filtered: np.ndarray, first_period: int, key: Key) -> np.ndarray:
        draw = noise.draw_laplace if self.noise == "laplace" else noise.draw
        return np.stack(
            [
                values + draw(key, number, first_period, values, channel.sigma)
                for number, (channel, values) in enumerate(zip(self.channels, filtered), self.first)
            ]
        )
