"""Counts events per zone and period. Its output is still private."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_dp.errors import BeamDpError
from beam_dp.jobs.gather import Gatherer
from beam_dp.plan.design import Plan, require_plan
from beam_dp.privacy import bounding
from beam_dp.privacy.counting import Cells, EventBatch, merge_cells
from beam_dp.spec.types import Spec
from beam_dp.transforms import context, lineage, stepping
from beam_dp.transforms.lanes import (
    STREAM_LANES,
    CloseLanes,
    by_lane,
    lanes_for,
    packed_by_lane,
    screened,
    unpacked,
)
from beam_dp.transforms.parts import KEYED, OPEN, START, Keyed, Part, keyed
from beam_dp.transforms.sources.decode import Decode
from beam_dp.transforms.stepping import Run, Step

_ROWS, _TAGGED = "rows", beam.pvalue.TaggedOutput
_HELD_CELLS, _HELD_ROWS = 1 << 21, 1 << 19  # by a bundle


class CountEvents(beam.PTransform):
    """Events to counts for `Privatize`: the first step of `PrivateFilter`, with its arguments."""

    def __init__(self, plan: Plan, *, dead_letters: Any = None) -> None:
        super().__init__()
        self._plan, self._dead_letters = require_plan(plan), dead_letters

    def expand(self, events: Any) -> Any:
        plan, spec = self._plan, self._plan.spec
        from_reader, read = events.element_type is EventBatch, lineage.find(events, lineage.Read)
        if read and _reading(read.spec) != _reading(spec):
            raise BeamDpError("ReadEvents and the plan have different specs. Give it plan.spec.")
        if not events.windowing.is_default():
            events = events | "Rewindow" >> beam.WindowInto(GlobalWindows())
        if not from_reader:
            events = events | "Decode" >> Decode(spec, self._dead_letters)
        if events.is_bounded:
            stop, starts = spec.time.require_periods(), None
            lanes = lanes_for(read.size if read else 0)
            # An `Event` may have an id, whatever the spec says.
            if not from_reader or bounding.needs_bounding(spec):
                usage = bounding.BoundContributions(spec).initial_state()
                starts = stepping.starting(
                    events.pipeline, "Start", _fresh_lanes, usage, spec, stop, lanes
                )
            counts, _ = count_range(events, starts, plan, 0, stop, lanes)
        else:
            closed = events | "Close" >> CloseLanes(plan)
            start = stepping.starting(events.pipeline, "Start", _fresh_sum)
            counts, _ = (closed, start) | "AddUp" >> Run(AddUp(plan))
        return lineage.mark(counts, lineage.Counted(plan))


def _reading(spec: Spec) -> object:
    return spec.sensors, spec.input, spec.scale, spec.outages


def _fresh_lanes(_: bytes, usage: np.ndarray, spec: Spec, stop: int, lanes: int) -> Iterator[Keyed]:
    return lane_starts(Part(START, 0, stop, usage), spec, lanes)


def _fresh_sum(_: bytes) -> Iterator[Keyed]:
    yield keyed(0, Part(START, 0, OPEN, None))


def lane_starts(start: Part[np.ndarray], spec: Spec, lanes: int) -> Iterator[Keyed]:
    """Each lane's share of what people have used of their bounds."""
    shares = enumerate(by_lane(start.content, spec, lanes))
    return (keyed(lane, dataclasses.replace(start, content=own)) for lane, own in shares)


def count_range(
    events: Any,
    starts: Any,
    plan: Plan,
    first: int,
    stop: int,
    lanes: int,
    keeps_ends: bool = False,
) -> tuple[Any, Any]:
    """The counts of bounded events by shard, and the lanes' ends. With no starts, no screening."""
    tallied = events | "Tally" >> beam.ParDo(_TallyFn(plan, first, stop, lanes)).with_outputs(
        _ROWS, main="counts"
    )
    tallied.counts.element_type = tallied[_ROWS].element_type = KEYED
    if starts is None:
        return tallied.counts, None
    kept, ends = (tallied[_ROWS], starts) | "Screen" >> Run(Screen(plan), keeps_ends)
    return (tallied.counts, kept) | "AllCounts" >> beam.Flatten(), ends


def _by_shard(
    part: Part[Cells], shards: Sequence[Sequence[int]], awaited: bool = False
) -> Iterator[Keyed]:
    """A part that is `awaited` goes to the shards that it has nothing for, too."""
    for number, zones in enumerate(shards):
        if len(own := part.content.of_zones(zones)) or awaited:
            yield keyed(number, dataclasses.replace(part, content=own))


def _zones_by_shard(plan: Plan) -> list[list[int]]:
    return [shard.zones for shard in plan.prefilter.shards]


class _TallyFn(beam.DoFn):
    """Adds up within a bundle, so that what is shuffled grows with the cells, not the events."""

    def __init__(self, plan: Plan, first: int, stop: int, lanes: int) -> None:
        self._spec, self._shards, self._range = plan.spec, _zones_by_shard(plan), (first, stop)
        self._lanes = lanes

    def start_bundle(self) -> None:
        self._gatherer = Gatherer(self._spec, *map(self._spec.time.instant, self._range))

    def process(self, batch: EventBatch) -> Iterator[Any]:
        self._gatherer.add(batch)
        yield from (
            _TAGGED(_ROWS, own) for own in self._shares(self._gatherer.take_rows(_HELD_ROWS))
        )
        if cells := self._gatherer.take_cells(_HELD_CELLS):
            yield from _by_shard(Part(0, *self._range, cells), self._shards)

    def finish_bundle(self) -> Iterator[Any]:
        gathered = self._gatherer.result()
        del self._gatherer
        context.report(gathered.notes)
        for own in self._shares(gathered.rows):
            yield _TAGGED(_ROWS, context.at(own, MIN_TIMESTAMP))
        for counts in _by_shard(Part(0, *self._range, gathered.cells), self._shards):
            yield context.at(counts, MIN_TIMESTAMP)

    def _shares(self, rows: np.ndarray) -> Iterator[Keyed]:
        shares = packed_by_lane(rows, self._spec, self._lanes)
        return (keyed(lane, Part(0, *self._range, own)) for lane, own in shares)


class Screen(Step):
    """Per lane: drops repeats, and events beyond their person's bounds."""

    def __init__(self, plan: Plan, added_up: bool = False) -> None:
        """Its counts go to the shards, or in a stream to `AddUp`."""
        self._screen = bounding.BoundContributions(plan.spec, plan.prefilter)
        self._shards = None if added_up else _zones_by_shard(plan)

    def run(
        self, number: int, start: Part[np.ndarray], parts: Iterable[Part[Any]]
    ) -> Iterator[Keyed | Part[np.ndarray]]:
        rows = [unpacked(part.content) for part in parts]
        usage, cells = screened(self._screen, start.content, rows, start.stop)
        counts = Part(number, start.first, start.stop, cells, start.round)
        if self._shards is None:
            yield keyed(0, counts)
        elif len(cells):
            yield from _by_shard(counts, self._shards)
        yield stepping.ended(start, usage)


class AddUp(Step):
    """Adds up a stream's lanes, so that a shard hears once a period and not once a lane."""

    def __init__(self, plan: Plan) -> None:
        self._shards = _zones_by_shard(plan)

    def sources(self, number: int) -> int:
        return STREAM_LANES

    def run(
        self, number: int, start: Part[None], parts: Iterable[Part[Cells]]
    ) -> Iterator[Keyed | Part[None]]:
        cells = merge_cells([part.content for part in parts])
        due = cells.take((cells.period >= start.first) & (cells.period < start.stop))
        yield from _by_shard(Part(0, start.first, start.stop, due, start.round), self._shards, True)
        yield stepping.ended(start, None)
