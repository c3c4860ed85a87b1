"""The best diagonal pre-filter for zero-forcing (Theorem 7)."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from beam_dp.mechanisms.common.target import Entry, Shape, Target
from beam_dp.mechanisms.zero_forcing import factor
from beam_dp.mechanisms.zero_forcing.factor import Factor
from beam_dp.privacy import noise
from beam_dp.privacy.bounds import Bounds
from beam_dp.privacy.prefilter import Channel, Feed, Prefilter, calibrate
from beam_dp.privacy.sensitivity import worst_person


@dataclasses.dataclass(frozen=True)
class Line:
    """Zones that are added up and filtered as one channel."""

    zones: tuple[int, ...]
    factor: Factor
    cost: float  # its output error, at unit sensitivity and unit noise


def zero_forcing(target: Target, privacy: Bounds) -> tuple[Prefilter, list[np.ndarray]]:
    """The best diagonal G, and each channel's load (see `Factor`)."""
    laplace = privacy.noise == "laplace"
    plain = functools.cache(lambda entries: factor.plain_factor(entries, privacy))
    best = plain if laplace else functools.cache(lambda each: factor.best_factor(each, privacy))
    alike: dict[tuple[object, ...], list[int]] = {}
    for zone, column in target.columns.items():
        alike.setdefault((privacy.series[zone].sums, *column.items()), []).append(zone)
    layouts: list[list[tuple[int, ...]]] = [[(zone,) for zone in target.columns]]
    limited = (privacy.zones_per_person or math.inf) < len(target.columns)
    if (laplace or limited) and len(alike) < len(target.columns):
        layouts.append([tuple(zones) for zones in alike.values()])
    options = []
    for layout in layouts:
        lines = [_line(zones, target, best) for zones in layout]
        options.append((*Sharing(lines, privacy).best(), lines))
    # Pools hide their zones from later outputs, so they must gain something.
    error, shares, lines = options[-1] if options[-1][0] < 0.999 * options[0][0] else options[0]
    if laplace or len(set(privacy.events_per_visit)) > 1:  # else the search has covered it
        even = [_line(zones, target, plain) for zones in layouts[0]]
        if (found := Sharing(even, privacy).error(np.ones(len(even)))) < (1 - 1e-9) * error:
            error, shares, lines = found, np.ones(len(even)), even
    scales = 1 / shares if laplace else np.sqrt([n.factor.sensitivity for n in lines] / shares)
    channels = [Channel((Feed(n.zones, n.factor.taps),), s) for n, s in zip(lines, scales.tolist())]
    return calibrate(channels, privacy), [line.factor.load for line in lines]


def _line(
    zones: tuple[int, ...], target: Target, best: Callable[[tuple[Entry, ...]], Factor]
) -> Line:
    energies: dict[Shape, float] = {}
    for weight, shape in target.columns[zones[0]].values():
        energies[shape] = energies.get(shape, 0) + weight**2
    total = sum(energies.values())
    found = best(tuple((math.sqrt(energy / total), shape) for shape, energy in energies.items()))
    return Line(zones, found, total * found.sensitivity * found.gain)


class Sharing:
    """Shares the guarantee out. A line's share is its (Δ/σ)ᵖ per event, where the noise is set
    by the ℓp norm: p is 2 for Gaussian noise, and 1 for Laplace noise."""

    def __init__(self, lines: Sequence[Line], privacy: Bounds) -> None:
        self._privacy, self._power = privacy, 1 if privacy.noise == "laplace" else 2
        events = [sorted(privacy.events_per_visit[z] for z in line.zones)[::-1] for line in lines]
        limit = privacy.zones_per_person
        self._reach = [np.cumsum(each[:limit], dtype=float) ** self._power for each in events]
        self._kinds = privacy.series.split_by_sums([line.zones[0] for line in lines])
        self._costs = np.array([line.cost for line in lines])

    def error(self, shares: np.ndarray) -> float:
        """Up to a factor that depends on the guarantee alone."""
        privacy = self._privacy
        kinds = ([self._reach[i] * shares[i] for i in kind] for kind in self._kinds)
        spent = sum(worst_person(kind, privacy.zones_per_person) for kind in kinds)
        if self._power == 2:
            return spent * float(np.sum(self._costs / shares))
        events = privacy.visits_per_zone * math.floor(privacy.allowance or 1)
        rates = np.minimum(privacy.epsilon / events * shares / spent, noise.MAX_RATE)
        return float(self._costs @ noise.laplace_sigma(rates) ** 2)

    def best(self) -> tuple[float, np.ndarray]:
        """The least error, and the shares that give it.

        With no limit on zones, Hölder's inequality gives them. With a limit only the largest
        shares count, so the small ones rise to a common level at no charge.
        """
        weights = np.array([each[-1] for each in self._reach])
        costs = self._costs
        free = np.sqrt(costs * weights) if self._power == 2 else np.cbrt(costs * weights**2)

        def outcome(level: float) -> tuple[float, np.ndarray]:
            shares = np.maximum(free, level) / weights
            return self.error(shares), shares

        if self._privacy.zones_per_person is None:
            return outcome(0.0)
        if self._privacy.allowance:  # so that one event costs the same everywhere
            for kind in self._kinds:
                free[kind] = np.linalg.norm(free[kind], 2 if self._power == 2 else 3)
            return outcome(0.0)
        low, high = math.log(free.min()), math.log(np.linalg.norm(free))
        for _ in range(8):
            levels = np.linspace(low, high, 7)
            best = int(np.argmin([outcome(math.exp(level))[0] for level in levels]))
            low, high = levels[max(best - 1, 0)], levels[min(best + 1, 6)]
        found, level = outcome(math.exp((low + high) / 2)), outcome(free.max())
        return level if level[0] < (1 - 1e-9) * found[0] else found
