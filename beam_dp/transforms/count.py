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
from beam_dp.transforms.lanes import STREAM_LANES, CloseLanes, by_lane, screened
from beam_dp.transforms.parts import KEYED, OPEN, START, Keyed, Part, keyed
from beam_dp.transforms.sources.decode import Decode
from beam_dp.transforms.stepping import Run, Step

BATCH_LANES = 64
_ROWS = "rows"
_HELD_CELLS = 1 << 22  # by a bundle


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
            # An `Event` may have an id, whatever the spec says.
            if not from_reader or bounding.needs_screening(spec):
                usage = bounding.Screen(spec).initial_state()
                starts = stepping.starting(
                    events.pipeline, "Start", _fresh_lanes, usage, spec, stop
                )
            counts, _ = count_range(events, starts, plan, 0, stop)
        else:
            lanes = events | "Close" >> CloseLanes(plan)
            start = stepping.starting(events.pipeline, "Start", _fresh_sum)
            counts, _ = (lanes, start) | "AddUp" >> Run(AddUp(plan))
        return lineage.mark(counts, lineage.Counted(plan))


def _reading(spec: Spec) -> object:
    return spec.sensors, spec.input, spec.scale, spec.outages


def _fresh_lanes(_: bytes, usage: np.ndarray, spec: Spec, stop: int) -> Iterator[Keyed]:
    return lane_starts(Part(START, 0, stop, usage), spec, BATCH_LANES)


def _fresh_sum(_: bytes) -> Iterator[Keyed]:
    yield keyed(0, Part(START, 0, OPEN, None))


def lane_starts(start: Part[np.ndarray], spec: Spec, lanes: int) -> Iterator[Keyed]:
    """Each lane's share of what people have used of their bounds."""
    usage = start.content
    homes = bounding.lanes_of(usage, lanes, spec)
    return (keyed(n, dataclasses.replace(start, content=usage[homes == n])) for n in range(lanes))


def count_range(
    events: Any, starts: Any, plan: Plan, first: int, stop: int, keeps_ends: bool = False
) -> tuple[Any, Any]:
    """The counts of bounded events by shard, and the lanes' ends. With no starts, no screening."""
    tallied = events | "Tally" >> beam.ParDo(_TallyFn(plan, first, stop)).with_outputs(
        _ROWS, main="counts"
    )
    tallied.counts.element_type = tallied[_ROWS].element_type = KEYED
    if starts is None:
        return tallied.counts, None
    kept, ends = (tallied[_ROWS], starts) | "Screen" >> Run(Screen(plan), keeps_ends)
    return (tallied.counts, kept) | "AllCounts" >> beam.Flatten(), ends


def _by_shard(part: Part[Cells], shards: Sequence[Sequence[int]]) -> Iterator[Keyed]:
    for number, zones in enumerate(shards):
        yield keyed(number, dataclasses.replace(part, content=part.content.of_zones(zones)))


def _zones_by_shard(plan: Plan) -> list[list[int]]:
    return [shard.zones for shard in plan.prefilter.shards]


class _TallyFn(beam.DoFn):
    """Adds up within a bundle, so that what is shuffled grows with the cells, not the events."""

    def __init__(self, plan: Plan, first: int, stop: int) -> None:
        self._spec, self._shards, self._range = plan.spec, _zones_by_shard(plan), (first, stop)

    def start_bundle(self) -> None:
        self._gatherer = Gatherer(self._spec, *map(self._spec.time.instant, self._range))

    def process(self, batch: EventBatch) -> Iterator[Any]:
        self._gatherer.add(batch)
        taken = bounding.shrunk(self._gatherer.take_rows(), self._spec)
        for lane, rows in by_lane(taken, self._spec, BATCH_LANES):
            yield beam.pvalue.TaggedOutput(_ROWS, keyed(lane, Part(0, *self._range, rows)))
        if cells := self._gatherer.take_cells(_HELD_CELLS):
            yield from _by_shard(Part(0, *self._range, cells), self._shards)

    def finish_bundle(self) -> Iterator[Any]:
        gathered = self._gatherer.result()
        del self._gatherer
        context.report(gathered.notes)
        for counts in _by_shard(Part(0, *self._range, gathered.cells), self._shards):
            yield context.at(counts, MIN_TIMESTAMP)


class Screen(Step):
    """Per lane: drops repeats, and events beyond their person's bounds."""

    def __init__(self, plan: Plan, added_up: bool = False) -> None:
        """Its counts go to the shards, or in a stream to `AddUp`."""
        self._screen = bounding.Screen(plan.spec, plan.prefilter)
        self._shards = None if added_up else _zones_by_shard(plan)

    def run(
        self, number: int, start: Part[np.ndarray], parts: Iterable[Part[np.ndarray]]
    ) -> Iterator[Keyed | Part[np.ndarray]]:
        rows = [part.content for part in parts]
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
        yield from _by_shard(Part(0, start.first, start.stop, due, start.round), self._shards)
        yield stepping.ended(start, None)
