"""The times at which sensors are publicly known to have been out of order."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from beam_dp.errors import BeamDpError, suggest
from beam_dp.spec.clock import Clock, format_instant, parse_instant
from beam_dp.spec.document import Node
from beam_dp.spec.zones import read_table

COLUMNS = ("sensor", "start", "end")
_STILL = 1 << 62  # the end of an outage that goes on


@dataclasses.dataclass(frozen=True)
class Outages:
    zones: tuple[tuple[str, ...], ...]
    listed: tuple[tuple[str, int, int], ...]  # sensor, start and end, in order and not overlapping

    def __reduce__(self) -> tuple[type, tuple[object, object]]:  # without what is cached
        return Outages, (self.zones, self.listed)

    def to_list(self) -> list[dict[str, str]]:
        return [
            {"sensor": sensor, "start": format_instant(start)}
            | ({} if end == _STILL else {"end": format_instant(end)})
            for sensor, start, end in self.listed
        ]

    @functools.cached_property
    def _edges(self) -> dict[int, np.ndarray]:
        """Starts and ends in turn, by the sensor's position in `Spec.sensors`."""
        numbers = {sensor: n for n, sensor in enumerate(s for zone in self.zones for s in zone)}
        edges: dict[int, list[int]] = {}
        for sensor, start, end in self.listed:
            edges.setdefault(numbers[sensor], []).extend([start, end])
        return {number: np.array(own) for number, own in edges.items()}

    @functools.cached_property
    def _firsts(self) -> list[int]:
        return [0, *np.cumsum(list(map(len, self.zones))).tolist()]

    def hold(self, sensors: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Which of these events fall in an outage of their sensor."""
        found = np.zeros(len(times), bool)
        rows = np.flatnonzero(np.isin(sensors, list(self._edges)))
        rows = rows[np.argsort(sensors[rows], kind="stable")]
        for own in np.split(rows, np.flatnonzero(np.diff(sensors[rows])) + 1) if len(rows) else ():
            found[own] = np.searchsorted(self._edges[int(sensors[own[0]])], times[own], "right") % 2
        return found

    def measured(self, zones: Sequence[int], edges: np.ndarray) -> np.ndarray:
        """The share of each zone's sensor time that was measured, between instants in order."""
        lengths, lost = np.diff(edges), np.zeros((len(zones), len(edges) - 1), np.int64)
        sizes = np.ones((len(zones), 1))
        for row, zone in enumerate(zones):
            sizes[row] = len(self.zones[zone])
            for own in filter(
                len, (self._edges.get(s, edges[:0]) for s in range(*self._firsts[zone : zone + 2]))
            ):
                own = np.clip(own, edges[0], edges[-1])
                before = np.append(0, np.cumsum(own[1::2] - own[::2]))
                passed = np.searchsorted(own, edges, "right")
                lost[row] += np.diff(before[passed // 2] + passed % 2 * (edges - own[passed - 1]))
        return 1 - lost / np.maximum(lengths, 1) / sizes

    def in_periods(
        self, zones: Sequence[int], clock: Clock, first: int, periods: int
    ) -> np.ndarray:
        edges = np.clip(clock.times(first, periods + 1), clock.start, clock.stop)
        return self.measured(zones, edges)


def parse_outages(
    node: Node, zones: dict[str, tuple[str, ...]], timezone: str, folder: Path
) -> Outages:
    """A CSV file, or a list with the same keys."""
    sensors, found = {sensor for own in zones.values() for sensor in own}, []

    def add(sensor: str, start: str, end: str) -> None:
        if sensor not in sensors:
            raise BeamDpError(
                f"the sensor '{sensor[:40]}' is in no zone. {suggest(sensor, sorted(sensors))}"
            )
        found.append(
            (
                sensor,
                parse_instant(start, timezone),
                parse_instant(end, timezone) if end else _STILL,
            )
        )
        if found[-1][2] <= found[-1][1]:
            raise BeamDpError("the end is not after the start. It is exclusive: move it later.")

    if node.is_text:
        with node.blamed():
            read_table(folder / node.text(), "outages file", COLUMNS, add)
    else:
        for item in node.items() if node.raw.value else ():
            fields = item.fields(COLUMNS[:2], COLUMNS[2:])
            texts = [fields[key].text() if key in fields else "" for key in COLUMNS]
            with item.blamed():
                add(*texts)
    merged: list[tuple[str, int, int]] = []
    for sensor, start, end in sorted(found):
        if merged and merged[-1][0] == sensor and start <= merged[-1][2]:
            _, start, before = merged.pop()
            end = max(end, before)
        merged.append((sensor, start, end))
    return Outages(tuple(zones.values()), tuple(merged))
