"""The best diagonal pre-filter for zero-forcing (Theorem 7)."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from beam_dp.mechanisms.common.target import Entry, Shape, Target
from beam_dp.mechanisms.zero_forcing import factor
from beam_dp.mechanisms.zero_forcing.factor import Factor
from beam_dp.privacy.prefilter import Channel, Feed, Prefilter, calibrate
from beam_dp.privacy.sensitivity import worst_person
from beam_dp.spec.types import Privacy


@dataclasses.dataclass(frozen=True)
class Line:
    """Zones that are added up and filtered as one channel."""

    zones: tuple[int, ...]
    factor: Factor
    cost: float  # its output error, at unit sensitivity and unit noise


def zero_forcing(target: Target, privacy: Privacy) -> tuple[Prefilter, list[np.ndarray]]:
    """The best diagonal G, and each channel's load (see `Factor`)."""
    best = functools.cache(lambda entries: factor.best_factor(entries, privacy))
    alike: dict[tuple[object, ...], list[int]] = {}
    for zone, column in target.columns.items():
        alike.setdefault(tuple(column.items()), []).append(zone)
    layouts: list[list[tuple[int, ...]]] = [[(zone,) for zone in target.columns]]
    if (privacy.zones_per_person or math.inf) < len(target.columns) > len(alike):
        layouts.append([tuple(zones) for zones in alike.values()])
    options = []
    for layout in layouts:
        lines = [_line(zones, target, best) for zones in layout]
        options.append((*_share_out(lines, privacy), lines))
    # Pools hide their zones from later outputs, so they must gain something.
    _, shares, lines = options[-1] if options[-1][0] < 0.999 * options[0][0] else options[0]
    channels = [
        Channel((Feed(line.zones, line.factor.taps),), math.sqrt(line.factor.sensitivity / share))
        for line, share in zip(lines, shares)
    ]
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


def _share_out(lines: Sequence[Line], privacy: Privacy) -> tuple[float, np.ndarray]:
    """The least error, and the Δ²/σ² per event of each line that gives it.

    With no limit on zones, Cauchy-Schwarz gives shares in proportion to √cost. With a limit only
    the largest shares count, so the small ones rise to a common level at no charge.
    """
    limit = privacy.zones_per_person
    events = [
        sorted((privacy.events_per_visit[z] for z in line.zones), reverse=True) for line in lines
    ]
    reach = [np.cumsum(each[:limit], dtype=float) ** 2 for each in events]
    costs = np.array([line.cost for line in lines])
    weights = np.array([each[-1] for each in reach])
    free = np.sqrt(costs * weights)

    def outcome(level: float) -> tuple[float, np.ndarray]:
        shares = np.maximum(free, level) / weights
        squared = worst_person([each * share for each, share in zip(reach, shares)], limit)
        return squared * float(np.sum(costs / shares)), shares

    if limit is None:
        return outcome(0.0)
    low, high = math.log(free.min()), math.log(np.linalg.norm(free))
    for _ in range(8):
        levels = np.linspace(low, high, 7)
        best = int(np.argmin([outcome(math.exp(level))[0] for level in levels]))
        low, high = levels[max(best - 1, 0)], levels[min(best + 1, 6)]
    return outcome(math.exp((low + high) / 2))
