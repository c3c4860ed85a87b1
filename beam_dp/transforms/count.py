"""The first step: events to counts per zone and period. Its output is still private."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from beam_dp.jobs.gather import Gatherer
from beam_dp.plan.design import Plan, require_plan
from beam_dp.privacy import bounding
from beam_dp.privacy.counting import Cells, EventBatch, merge_cells
from beam_dp.privacy.sorting import joined
from beam_dp.spec.types import Spec
from beam_dp.transforms.runtime import bags, graph, lineage, metrics, person_buckets
from beam_dp.transforms.runtime.closing import ClosePeriods, OnClose
from beam_dp.transforms.runtime.keyed_step import RunStep, Sent, Step
from beam_dp.transforms.runtime.messages import FOR_EVER, KEYED, Keyed, Message, Start, to_key
from beam_dp.transforms.sources.decode import to_batches

_COUNTS, _ROWS = "counts", "rows"
_HELD_CELLS, _HELD_ROWS = 1 << 21, 1 << 19  # by a bundle


@beam.typehints.with_output_types(KEYED)
class CountEvents(beam.PTransform):
    """Events to counts for `Privatize`: the first step of `PrivateFilter`, with its arguments."""

    def __init__(self, plan: Plan, *, dead_letters: Any = None) -> None:
        super().__init__()
        self._plan, self._dead_letters = require_plan(plan), dead_letters

    def expand(self, events: beam.PCollection) -> beam.PCollection:
        plan, spec, pipeline = self._plan, self._plan.spec, events.pipeline
        batches = to_batches(events, spec, self._dead_letters)
        if batches.is_bounded:
            stop, starts = spec.time.require_periods(), None
            reads = lineage.find_all(events, lineage.Read)
            buckets = person_buckets.for_log(sum(sum(read.files.values()) for read in reads))
            # An `Event` may have an id, whatever the spec says.
            if bounding.needs_bounding(spec) or events.element_type is not EventBatch:
                start = Start.of(0, stop, bounding.BoundContributions(spec).initial_state())
                starts = graph.once(pipeline, "Start", bucket_starts, start, spec, buckets)
            counts, _ = count_log(batches, starts, plan, first=0, stop=stop, buckets=buckets)
        else:
            closed = batches | "Close" >> ClosePeriods(spec, _BoundOnClose(plan))
            start = graph.once(pipeline, "Start", iter, [to_key(0, Start.of(0, FOR_EVER, None))])
            counts, _ = (closed, start) | "AddUp" >> RunStep(_AddUp(plan))
        return lineage.mark(counts, lineage.Counted(plan, events))


def bucket_starts(
    start: Start[np.ndarray], spec: Spec, buckets: int, senders: int | None = None
) -> Iterator[Keyed]:
    """Gives each person bucket its share of what people have used of their bounds."""
    shares = enumerate(person_buckets.split(start.content, spec, buckets))
    return (to_key(bucket, start.holding(own, senders)) for bucket, own in shares)


def count_log(
    batches: Any,
    starts: Any,
    plan: Plan,
    *,
    first: int,
    stop: int,
    buckets: int,
    keeps_ends: bool = False,
) -> tuple[Any, Any]:
    """Bounded events and the buckets' starts in; counts by shard and the buckets' ends out.

    Events that need no contribution bounding are added up where they are read. If that holds for
    all, `starts` may be None.
    """
    tally = beam.ParDo(_TallyFn(plan, first, stop, buckets)).with_outputs(_ROWS, main=_COUNTS)
    tallied = batches | "Tally" >> tally
    graph.keyed_outputs(tallied, [_COUNTS, _ROWS], bounded=True)
    if starts is None:
        return tallied[_COUNTS], None
    bound = RunStep(BoundContributions(plan, streaming=False), keeps_ends=keeps_ends)
    kept, ends = (tallied[_ROWS], starts) | "Bound" >> bound
    return (tallied[_COUNTS], kept) | "AllCounts" >> beam.Flatten(), ends


def count_rounds(rows: Any, starts: Any, plan: Plan, *, owner: str) -> tuple[Any, Any]:
    """As `count_log`, for the rows that a durable stream's rounds have sent to the buckets."""
    bound = RunStep(BoundContributions(plan, streaming=True), keeps_ends=True, owner=owner)
    kept, ends = (rows, starts) | "Bound" >> bound
    start = starts | "StartAddUp" >> beam.FlatMap(_start_add_up).with_output_types(KEYED)
    counts, _ = (kept, start) | "AddUp" >> RunStep(_AddUp(plan), owner=owner)
    return counts, ends


def _start_add_up(bucket_start: Keyed) -> Iterator[Keyed]:
    (_, bucket), start = bucket_start
    if bucket == 0:
        yield to_key(0, Start.of(start.first, start.stop, None, start.round))


def _zones_by_shard(plan: Plan) -> list[list[int]]:
    return [shard.zones for shard in plan.prefilter.shards]


def _by_shard(cells: Cells, shards: Sequence[Sequence[int]]) -> Iterator[tuple[int, Cells]]:
    shares = enumerate(cells.of_zones(zones) for zones in shards)
    return ((number, own) for number, own in shares if len(own))


class _TallyFn(beam.DoFn):
    """Adds up within a bundle, so that what is shuffled grows with the cells, not the events."""

    def __init__(self, plan: Plan, first: int, stop: int, buckets: int) -> None:
        self._spec, self._shards, self._range = plan.spec, _zones_by_shard(plan), (first, stop)
        self._buckets = buckets

    def start_bundle(self) -> None:
        self._gatherer = Gatherer(self._spec, *map(self._spec.time.instant, self._range))

    def process(self, batch: EventBatch) -> Iterator[Any]:
        self._gatherer.add(batch)
        for share in self._to_buckets(self._gatherer.take_rows(_HELD_ROWS)):
            yield beam.pvalue.TaggedOutput(_ROWS, share)
        if cells := self._gatherer.take_cells(_HELD_CELLS):
            yield from self._addressed(_by_shard(cells, self._shards))

    def finish_bundle(self) -> Iterator[Any]:
        gathered = self._gatherer.result()
        del self._gatherer
        metrics.report(gathered.notes)
        for share in self._to_buckets(gathered.rows):
            yield beam.pvalue.TaggedOutput(_ROWS, GlobalWindows.windowed_value(share))
        for share in self._addressed(_by_shard(gathered.cells, self._shards)):
            yield GlobalWindows.windowed_value(share)

    def _to_buckets(self, rows: np.ndarray) -> Iterator[Keyed]:
        return self._addressed(person_buckets.split_and_pack(rows, self._spec, self._buckets))

    def _addressed(self, shares: Sent) -> Iterator[Keyed]:
        return (to_key(number, Message(0, *self._range, own)) for number, own in shares)


class BoundContributions(Step):
    """Per person bucket: drops repeats, and events beyond their person's bounds. Its state is
    what each person has used of them."""

    def __init__(self, plan: Plan, *, streaming: bool) -> None:
        self._bounds = bounding.BoundContributions(plan.spec, plan.prefilter)
        self._shards, self._streaming = _zones_by_shard(plan), streaming

    def initial_state(self) -> np.ndarray:
        return self._bounds.initial_state()

    def combine(self, number: int, first: int, stop: int, messages: Iterable[Message[Any]]) -> Any:
        return joined([person_buckets.unpack(each.content) for each in messages], bounding.ROW)

    def advance(
        self, number: int, state: np.ndarray, combined: np.ndarray, first: int, stop: int
    ) -> tuple[np.ndarray, Sent]:
        notes: Counter[str] = Counter()
        usage, cells = self._bounds.step(state, combined, notes, stop)
        metrics.report(notes)
        return usage, [(0, cells)] if self._streaming else _by_shard(cells, self._shards)


class _BoundOnClose(OnClose):
    """A stream with no state folder bounds contributions in the DoFn that held the rows."""

    def __init__(self, plan: Plan) -> None:
        self._step = BoundContributions(plan, streaming=True)

    def __call__(
        self, bucket: int, first: int, stop: int, rows: np.ndarray, kept: Any
    ) -> Iterator[Keyed]:
        before = bags.read(kept, self._step.initial_state())
        after, sent = self._step.advance(bucket, before, rows, first, stop)
        if len(before) or len(after):
            bags.write(kept, after)
        return (to_key(number, Message(bucket, first, stop, cells)) for number, cells in sent)


class _AddUp(Step):
    """Adds up a stream's person buckets, so that a shard gets one message for a period and not
    eight. Every shard gets one, even an empty one, because it waits for it."""

    def __init__(self, plan: Plan) -> None:
        self._shards = _zones_by_shard(plan)

    def senders(self, number: int) -> int:
        return person_buckets.IN_A_STREAM

    def combine(self, number: int, first: int, stop: int, messages: Iterable[Message[Any]]) -> Any:
        return merge_cells([each.content for each in messages])

    def advance(
        self, number: int, state: None, combined: Cells, first: int, stop: int
    ) -> tuple[None, Sent]:
        due = combined.take((combined.period >= first) & (combined.period < stop))
        return None, enumerate(due.of_zones(zones) for zones in self._shards)
