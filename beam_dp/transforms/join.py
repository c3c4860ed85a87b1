"""Waits until every source has sent its share of the next periods.

In a stream only the counting step listens to the watermark. Each later step learns from its
input which periods are complete, so none depends on how a runner orders timers between steps.
"""

import dataclasses
from typing import Any

from apache_beam.coders import PickleCoder
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

PARTS = BagStateSpec("parts", PickleCoder())
COVERAGE = ReadModifyWriteStateSpec("coverage", PickleCoder())


@dataclasses.dataclass(frozen=True, repr=False)
class Part:
    """What one source has for the periods from `first` up to `stop`."""

    source: int
    first: int
    stop: int
    content: Any


@dataclasses.dataclass
class Coverage:
    reached: dict[int, int] = dataclasses.field(default_factory=dict)  # per source
    ahead: dict[tuple[int, int], int] = dataclasses.field(default_factory=dict)


def add_part(part: Part, parts: Any, coverage_state: Any) -> None:
    """Keeps a part, unless it came before."""
    coverage = coverage_state.read() or Coverage()
    reached = coverage.reached.get(part.source, 0)
    if part.first < reached or (part.source, part.first) in coverage.ahead:
        return
    parts.add(part)
    coverage.ahead[part.source, part.first] = part.stop
    while (part.source, reached) in coverage.ahead:
        reached = coverage.ahead.pop((part.source, reached))
    coverage.reached[part.source] = reached
    coverage_state.write(coverage)


def complete_until(coverage_state: Any, sources: int) -> int:
    reached = (coverage_state.read() or Coverage()).reached
    return min(reached.values()) if len(reached) == sources else 0


def take_parts(parts: Any, stop: int) -> list[Part]:
    """The parts that begin before `stop`. Those that go on after it also stay."""
    held = list(parts.read())
    parts.clear()
    for part in held:
        if part.stop > stop:
            parts.add(part)
    return [part for part in held if part.first < stop]
