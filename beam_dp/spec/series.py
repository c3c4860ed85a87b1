"""The table of what can be counted. A series is one of its rows: a number for each period.

Counts, pre-filters, models and saved signals all name a series by its row's number, in fields
that are called `zone` or `zones`. Stored files hold those numbers, so a row never moves. The first
rows are the zones' events, in the order of the spec, and so have the numbers of their zones.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

Sums = Literal["events", "values"]


class Series(NamedTuple):
    zone: int
    sums: Sums
    per_event: int = 1  # the most that one event adds to it, or for values takes from it


@dataclasses.dataclass(frozen=True)
class SeriesTable:
    rows: tuple[Series, ...]

    def __reduce__(self) -> tuple[type, tuple[object]]:  # without what is cached
        return SeriesTable, (self.rows,)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, number: int) -> Series:
        return self.rows[number]

    @functools.cached_property
    def _numbers(self) -> dict[Sums, np.ndarray]:
        found: dict[Sums, list[int]] = {}
        for number, row in enumerate(self.rows):
            found.setdefault(row.sums, []).append(number)
        return {sums: np.array(numbers, np.int32) for sums, numbers in found.items()}

    @property
    def has_values(self) -> bool:
        return "values" in self._numbers

    def by_zone(self, sums: Sums) -> np.ndarray:
        """For each zone, the number of its series that sums this."""
        return self._numbers[sums]

    def zones_of(self, numbers: Iterable[int]) -> list[int]:
        return [self.rows[number].zone for number in numbers]

    def split_by_sums(self, numbers: Sequence[int]) -> list[list[int]]:
        """The positions in `numbers` of the series of events, and of those of values, if any.

        An event adds to one series of each part, so each part has its own worst case.
        """
        parts = (
            [at for at, number in enumerate(numbers) if self.rows[number].sums == sums]
            for sums in self._numbers
        )
        return [part for part in parts if part]


@functools.lru_cache(maxsize=8)
def series_table(zones: int, largest_value: int | None = None) -> SeriesTable:
    """For so many zones. If events have values, `largest_value` is in whole steps."""
    rows = [Series(zone, "events") for zone in range(zones)]
    if largest_value is not None:
        rows += [Series(zone, "values", largest_value) for zone in range(zones)]
    return SeriesTable(tuple(rows))
