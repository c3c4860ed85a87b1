"""Finds the silences of single sensors that look like outages. It is not private."""

import numpy as np

from beam_dp.models.model import HOUR_SLOTS
from beam_dp.privacy.counting import EventBatch, Tally, sum_cells
from beam_dp.spec.clock import HOUR, format_instant, hour_slots
from beam_dp.spec.types import Spec

_MISSED = 30  # events that a sensor would usually have had
_MOST = 10_000


class Silences:
    def __init__(self, spec: Spec) -> None:
        stated = spec.stated_time
        self._spec, self._tally = spec, Tally()
        self._clock = stated if stated.period >= HOUR else stated.by("1h")

    def add(self, events: EventBatch) -> None:
        clock = self._clock
        events = events.take(
            (events.sensor >= 0)
            & (events.time >= clock.start)
            & (events.time < (clock.stop or 1 << 62))
        )
        self._tally.add(sum_cells(events.sensor, clock.period_of(events.time), events.count))

    def found(self) -> list[dict[str, str]]:
        """Within the time that the log spans, and not yet listed under `outages`."""
        cells, clock, spec, found = self._tally.total(), self._clock, self._spec, []
        first, periods = (
            (int(cells.period.min()), int(np.ptp(cells.period)) + 1) if len(cells) else (0, 0)
        )
        if not 0 < periods <= 1 << 20:
            return []
        times = clock.times(first, periods)
        slots = hour_slots(times, clock.timezone)
        for number in np.unique(cells.zone).tolist():
            counts = cells.of_zones([number]).dense([number], first, periods)[0]
            listed = (
                spec.outages.hold(np.full(periods, number), times) if spec.outages else counts < 0
            )
            # An hour that was seen on few days is taken to be half as busy as any other.
            sums, seen = (np.bincount(slots, each, HOUR_SLOTS) for each in (counts, ~listed))
            usual = (sums + counts[counts > 0].mean() / 2 * (seen < 3)) / np.maximum(seen, 1)
            missed = np.append(0, np.cumsum(usual[slots]))
            edges = np.flatnonzero(np.diff(np.pad((counts == 0) & ~listed, 1))).reshape(-1, 2)
            for low, high in edges[missed[edges[:, 1]] - missed[edges[:, 0]] >= _MISSED].tolist():
                start, end = (
                    format_instant(clock.instant(first + n), clock.timezone) for n in (low, high)
                )
                found.append({"sensor": spec.sensors[number], "start": start, "end": end})
        return found[:_MOST]
