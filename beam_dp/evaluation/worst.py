"""Searches for the person who moves the signal most. It shares no code with the bounds on that."""

from collections import Counter

import numpy as np

from beam_dp import spectra
from beam_dp.privacy.bounding import ROW, BoundContributions
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.types import Spec

_SPAN = 4096
_SEARCH_ZONES = 64
_GREEDY_PEOPLE = 24

Visit = tuple[int, int, int]  # zone, period, events (which may be negative)


def _columns(prefilter: Prefilter) -> dict[int, dict[int, np.ndarray]]:
    columns: dict[int, dict[int, np.ndarray]] = {}
    for number, channel in enumerate(prefilter.channels):
        for feed in channel.feeds:
            for zone in feed.zones:
                columns.setdefault(zone, {})[number] = feed.taps / channel.sigma
    return columns


def _within_bounds(prefilter: Prefilter, among: set[int]) -> list[Visit]:
    """Greedily adds the visit that moves the signal most."""
    privacy, columns = (
        prefilter.privacy,
        {z: c for z, c in _columns(prefilter).items() if z in among},
    )
    laplace = privacy.noise == "laplace"  # then visits move it most when they do not meet
    longest = max(len(taps) for column in columns.values() for taps in column.values())
    span = 1
    if privacy.visits_per_zone > 1 or any(len(channel.feeds) > 1 for channel in prefilter.channels):
        span = privacy.visits_per_zone * min(privacy.min_gap, longest) + min(longest, _SPAN)
    gap = min(privacy.min_gap, longest)  # visits further apart than the taps reach do not meet
    if laplace:
        sizes = {z: sum(np.abs(t).sum() for t in c.values()) for z, c in columns.items()}
        most = privacy.events_per_visit
        zones = sorted(columns, key=lambda z: -most[z] * sizes[z])[: privacy.zones_per_person]
        return [
            (zone, (i * privacy.visits_per_zone + visit) * longest, most[zone])
            for i, zone in enumerate(zones)
            for visit in range(privacy.visits_per_zone)
        ]
    moved = np.zeros((len(prefilter.channels), span + longest))

    def gain(zone: int) -> np.ndarray:
        """Twice the overlap of a visit at each period with the change so far."""
        overlaps = [
            spectra.convolve(moved[c], taps[::-1])[len(taps) - 1 :][:span]
            for c, taps in columns[zone].items()
        ]
        return 2 * privacy.events_per_visit[zone] * np.sum(overlaps, axis=0)

    alone = {
        z: privacy.events_per_visit[z] ** 2 * sum(t @ t for t in c.values())
        for z, c in columns.items()
    }
    waiting, visits = sorted(columns, key=lambda zone: -alone[zone]), []
    for _ in range(min(privacy.zones_per_person or len(waiting), len(waiting))):
        choices = waiting[: _SEARCH_ZONES if privacy.zones_per_person else 1]
        zone = max(choices, key=lambda z: alone[z] + np.abs(gain(z)).max())
        waiting.remove(zone)
        free = np.ones(span, bool)
        for _ in range(privacy.visits_per_zone):
            if not free.any():
                break
            overlap = gain(zone)
            period = int(np.argmax(np.where(free, np.abs(overlap).round(12), -1)))
            events = privacy.events_per_visit[zone] * (-1 if overlap[period] < -1e-12 else 1)
            free[max(period - gap + 1, 0) : period + gap] = False
            visits.append((zone, period, events))
            for channel, taps in columns[zone].items():
                moved[channel, period : period + len(taps)] += events * taps
    return visits


def _past_the_allowance(prefilter: Prefilter, spec: Spec) -> list[Visit]:
    """People with far too many events go through the real bounding. The worst outcome counts."""
    columns, rng = _columns(prefilter), np.random.default_rng(0)
    longest = max(len(taps) for column in columns.values() for taps in column.values())
    order = 1 if prefilter.privacy.noise == "laplace" else 2
    zones = sorted(
        columns, key=lambda z: -sum((np.abs(t) ** order).sum() for t in columns[z].values())
    )
    bounding, tries = (
        BoundContributions(spec, prefilter),
        4 * int(prefilter.privacy.allowance or 1) + 8,
    )
    people = []
    for number in range(_GREEDY_PEOPLE):
        rows = np.zeros(tries, ROW)
        rows["person"], rows["count"] = b"someone", rng.integers(1, 2 + number % 3, tries)
        rows["zone"] = spec.series.zones_of(rng.choice(zones[: 1 + number % 4], tries))
        rows["value"] = rows["count"] * (spec.scale.most if spec.scale else 0)
        spacing = min(longest, _SPAN) * 0.5 ** (number // 4)
        rows["period"] = np.cumsum(rng.integers(int(spacing) // 2, int(spacing) + 2, tries))
        rows["tick"] = rows["period"]
        cells = bounding.step(bounding.initial_state(), rows, Counter())[1]
        periods = cells.period - cells.period.min()
        made = zip(cells.zone.tolist(), periods.tolist(), cells.count.tolist())
        people.append([visit for visit in made if visit[0] in columns])

    def size(visits: list[Visit]) -> float:
        length = max(period for _, period, _ in visits) + longest
        moved: dict[int, np.ndarray] = {}
        for zone, period, events in visits:
            for channel, taps in columns[zone].items():
                row = moved.setdefault(channel, np.zeros(length))
                row[period : period + len(taps)] += events * taps
        return sum(float((np.abs(row) ** order).sum()) for row in moved.values())

    return max(people, key=size)


def worst_visits(prefilter: Prefilter, spec: Spec) -> list[Visit]:
    if prefilter.privacy.allowance:
        return _past_the_allowance(prefilter, spec)
    zones = prefilter.zones
    visits = [
        v
        for kind in spec.series.split_by_sums(zones)
        for v in _within_bounds(prefilter, {zones[i] for i in kind})
    ]
    if prefilter.privacy.displaced:  # each event also takes one from a later period
        later = max(p for _, p, _ in visits) + max(shard.memory for shard in prefilter.shards) + 1
        visits += [(zone, period + later, -events) for zone, period, events in visits]
    return visits
