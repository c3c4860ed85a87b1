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

    def complete(self, sources: int) -> int:
        return min(self.reached.values()) if len(self.reached) == sources else 0


def add_part(part: Part, sources: int, parts: Any, coverage_state: Any) -> tuple[int, int]:
    """Keeps a part, unless it came before. Returns the periods complete before and after that."""
    coverage = coverage_state.read() or Coverage()
    before, reached = coverage.complete(sources), coverage.reached.get(part.source, 0)
    if part.first >= reached and (part.source, part.first) not in coverage.ahead:
        parts.add(part)
        coverage.ahead[part.source, part.first] = part.stop
        while (part.source, reached) in coverage.ahead:
            reached = coverage.ahead.pop((part.source, reached))
        coverage.reached[part.source] = reached
        coverage_state.write(coverage)
    return before, coverage.complete(sources)


def complete_until(sources: int, coverage_state: Any) -> int:
    return int((coverage_state.read() or Coverage()).complete(sources))


def take_parts(parts: Any, stop: int) -> list[Part]:
    """The parts that begin before `stop`. Those that go on after it also stay."""
    held = list(parts.read())
    parts.clear()
    for part in held:
        if part.stop > stop:
            parts.add(part)
    return [part for part in held if part.first < stop]
