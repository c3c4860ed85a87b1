"""Counts events per zone and period. Its output is still private."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_dp.errors import BeamDpError
from beam_dp.jobs.gather import Gatherer
from beam_dp.plan.design import Plan, require_plan
from beam_dp.privacy import bounding
from beam_dp.privacy.counting import EventBatch
from beam_dp.spec.types import Spec
from beam_dp.transforms import context
from beam_dp.transforms.join import Part
from beam_dp.transforms.lanes import Counts, by_lane, by_shard, count_stream
from beam_dp.transforms.sources.decode import Decode
from beam_dp.transforms.sources.read import ReadEvents

_BATCH_LANES = 64
_ROWS = "rows"


class CountEvents(beam.PTransform):
    """Events to counts for `Privatize`: the first step of `PrivateFilter`, with its arguments."""

    def __init__(self, plan: Plan, *, dead_letters: Any = None) -> None:
        super().__init__()
        self._plan, self._dead_letters = require_plan(plan), dead_letters

    def expand(self, events: Any) -> Any:
        spec, shards = self._plan.spec, [shard.zones for shard in self._plan.prefilter.shards]
        from_reader = events.element_type is EventBatch
        reader = context.upstream(events, ReadEvents)
        if reader and (reader._spec.sensors, reader._spec.input) != (spec.sensors, spec.input):
            raise BeamDpError("ReadEvents and the plan have different specs. Give it plan.spec.")
        if not events.windowing.is_default():
            events = events | beam.WindowInto(GlobalWindows())
        if not from_reader:
            events = events | Decode(spec, self._dead_letters)
        if not events.is_bounded:
            return count_stream(events, spec, shards)
        spec.time.require_periods()
        results = events | beam.ParDo(_TallyFn(spec, shards)).with_outputs(_ROWS, main="counts")
        results.counts.element_type = beam.typehints.KV[int, Part]
        results[_ROWS].element_type = beam.typehints.KV[int, np.ndarray]
        if from_reader and not bounding.needs_screening(spec):
            return results.counts
        screened = results[_ROWS] | beam.GroupByKey() | beam.FlatMap(_screen, spec, shards)
        return (results.counts, screened) | beam.Flatten()


class _TallyFn(beam.DoFn):
    """Adds up within a bundle, so that what is shuffled grows with the cells, not the events."""

    def __init__(self, spec: Spec, shards: list[list[int]]) -> None:
        self._spec, self._shards = spec, shards

    def start_bundle(self) -> None:
        self._gatherer = Gatherer(self._spec)

    def process(self, batch: EventBatch) -> Iterator[Any]:
        self._gatherer.add(batch)
        for rows in by_lane(self._gatherer.take_rows(), self._spec, _BATCH_LANES):
            yield beam.pvalue.TaggedOutput(_ROWS, rows)

    def finish_bundle(self) -> Iterator[Any]:
        gathered = self._gatherer.result()
        del self._gatherer
        context.report(gathered.notes)
        for counts in by_shard(gathered.cells, self._shards):
            yield context.at(counts, MIN_TIMESTAMP)


def _screen(
    lane: tuple[int, Iterable[np.ndarray]], spec: Spec, shards: list[list[int]]
) -> Iterator[Counts]:
    notes: Counter[str] = Counter()
    screen = bounding.Screen(spec)
    _, cells = screen.step(screen.initial_state(), np.concatenate(list(lane[1])), notes)
    context.report(notes)
    return by_shard(cells, shards)
