"""Counts events per zone and period. Its output is still private."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import PickleCoder, VarIntCoder
from apache_beam.transforms import userstate
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from beam_dp.design.plan import Plan, require_plan
from beam_dp.errors import BeamDpError
from beam_dp.jobs.gather import Gatherer
from beam_dp.privacy import bounding
from beam_dp.privacy.counting import Cells, EventBatch, Locator
from beam_dp.spec.clock import HOUR
from beam_dp.spec.types import Spec
from beam_dp.transforms import context, pubsub
from beam_dp.transforms.decode import Decode
from beam_dp.transforms.join import Part
from beam_dp.transforms.read import ReadEvents, backlog_periods

# Rows are spread over lanes, each of which screens its own people and ids.
STREAM_LANES = 8
_BATCH_LANES = 64
_CATCH_UP_PERIODS = 4096
_CLOCK_SKEW = HOUR
_ROWS = "rows"

Counts = tuple[int, Part]  # the number of a shard of the pre-filter, and cells for it


class CountEvents(beam.PTransform):
    """Events to counts for `Privatize`: the first step of `PrivateFilter`, with its arguments."""

    def __init__(self, plan: Plan, *, dead_letters: Any = None) -> None:
        super().__init__()
        self._plan, self._dead_letters = require_plan(plan), dead_letters

    def expand(self, events: Any) -> Any:
        spec, shards = self._plan.spec, [shard.zones for shard in self._plan.prefilter.shards]
        from_reader, reader = (
            events.element_type is EventBatch,
            context.upstream(events, ReadEvents),
        )
        if reader and (reader._spec.sensors, reader._spec.input) != (spec.sensors, spec.input):
            raise BeamDpError("ReadEvents and the plan have different specs. Give it plan.spec.")
        if not events.windowing.is_default():
            events = events | beam.WindowInto(GlobalWindows())
        if not from_reader:
            events = events | Decode(spec, self._dead_letters)
        if not events.is_bounded:
            # Nothing but these start the lanes' clocks, so a silent stream keeps time too.
            starts = events.pipeline | beam.Create(
                [(lane, np.zeros(0, bounding.ROW)) for lane in range(STREAM_LANES)], reshuffle=False
            ).with_output_types(tuple[int, np.ndarray])
            rows = events | beam.ParDo(_RowsFn(spec))
            return (
                (rows, starts)
                | beam.Flatten()
                | beam.ParDo(_CloseFn(spec, shards, backlog_periods(events, spec)))
            )
        spec.time.require_periods()
        results = events | beam.ParDo(_TallyFn(spec, shards)).with_outputs(_ROWS, main="counts")
        results.counts.element_type, results[_ROWS].element_type = (
            beam.typehints.KV[int, Part],
            beam.typehints.KV[int, np.ndarray],
        )
        if from_reader and not bounding.needs_screening(spec):
            return results.counts
        screened = results[_ROWS] | beam.GroupByKey() | beam.FlatMap(_screen, spec, shards)
        return (results.counts, screened) | beam.Flatten()


def _by_shard(
    cells: Cells, shards: list[list[int]], source: int = 0, first: int = 0, stop: int = 0
) -> Iterator[Counts]:
    return ((n, Part(source, first, stop, cells.of_zones(zones))) for n, zones in enumerate(shards))


def _by_lane(rows: np.ndarray, spec: Spec, lanes: int) -> Iterator[tuple[int, np.ndarray]]:
    """All rows of one person, and all copies of one event, go the same way."""
    digests = np.ascontiguousarray(rows["person" if spec.input.person else "token"])
    mixed = digests.view("<u8").reshape(-1, 2).sum(axis=1)
    lane = (mixed if spec.input.person else mixed + rows["zone"].astype(np.uint64)) % lanes
    return ((int(number), rows[lane == number]) for number in np.unique(lane))


class _TallyFn(beam.DoFn):
    """Adds up within a bundle, so that what is shuffled grows with the cells, not the events."""

    def __init__(self, spec: Spec, shards: list[list[int]]) -> None:
        self._spec, self._shards = spec, shards

    def start_bundle(self) -> None:
        self._gatherer = Gatherer(self._spec)

    def process(self, batch: EventBatch) -> Iterator[Any]:
        self._gatherer.add(batch)
        for rows in _by_lane(self._gatherer.take_rows(), self._spec, _BATCH_LANES):
            yield beam.pvalue.TaggedOutput(_ROWS, rows)

    def finish_bundle(self) -> Iterator[Any]:
        gathered = self._gatherer.result()
        del self._gatherer
        context.report(gathered.notes)
        for counts in _by_shard(gathered.cells, self._shards):
            yield context.at(counts, MIN_TIMESTAMP)


def _screen(
    lane: tuple[int, Iterable[np.ndarray]], spec: Spec, shards: list[list[int]]
) -> Iterator[Counts]:
    notes: Counter[str] = Counter()
    screen = bounding.Screen(spec)
    _, cells = screen.step(screen.initial_state(), np.concatenate(list(lane[1])), notes)
    context.report(notes)
    return _by_shard(cells, shards)


class _RowsFn(beam.DoFn):
    def __init__(self, spec: Spec) -> None:
        self._spec, self._locator = spec, Locator(spec)

    def process(self, batch: EventBatch) -> Iterator[tuple[int, np.ndarray]]:
        # Such events would wait in state for as long as their date says.
        future = batch.time > pubsub.now() + _CLOCK_SKEW
        notes = Counter(future=batch.total(future))
        batch = self._locator.select(batch.take(~future), notes)
        context.report(notes)
        yield from _by_lane(
            bounding.to_rows(batch, self._locator, self._spec), self._spec, STREAM_LANES
        )


class _CloseFn(beam.DoFn):
    """Holds a lane's rows until the watermark closes their period, then tells every shard."""

    WAITING = userstate.BagStateSpec("waiting", PickleCoder())
    CLOSED = userstate.ReadModifyWriteStateSpec("closed", VarIntCoder())
    USAGE = userstate.ReadModifyWriteStateSpec("usage", PickleCoder())
    CLOSE = userstate.TimerSpec("close", userstate.TimeDomain.WATERMARK)

    def __init__(self, spec: Spec, shards: list[list[int]], backlog: int) -> None:
        self._spec, self._shards, self._backlog = spec, shards, backlog

    def _next_stop(self, closed: int) -> int:
        stop = max(closed + 1, min(closed + _CATCH_UP_PERIODS, self._backlog))
        return min(stop, self._spec.time.periods or stop)

    def _due(self, stop: int) -> Timestamp:
        return Timestamp(micros=-(-self._spec.time.closing_time(stop) // 1000) * 1000)

    def _schedule(self, closed: int, timer: Any) -> None:
        if (stop := self._next_stop(closed)) > closed:
            timer.set(self._due(stop))

    def process(
        self,
        element: tuple[int, np.ndarray],
        waiting: Any = beam.DoFn.StateParam(WAITING),
        closed_state: Any = beam.DoFn.StateParam(CLOSED),
        timer: Any = beam.DoFn.TimerParam(CLOSE),
    ) -> Iterator[Counts]:
        rows, closed = element[1], closed_state.read() or 0
        late = rows["period"] < closed
        context.report(Counter(late=int(rows["count"][late].sum())))
        if not late.all():
            waiting.add(rows[~late])
        self._schedule(closed, timer)
        return iter(())

    @userstate.on_timer(CLOSE)
    def close(
        self,
        lane: int = beam.DoFn.KeyParam,
        fired: Any = beam.DoFn.TimestampParam,
        waiting: Any = beam.DoFn.StateParam(WAITING),
        closed_state: Any = beam.DoFn.StateParam(CLOSED),
        usage_state: Any = beam.DoFn.StateParam(USAGE),
        timer: Any = beam.DoFn.TimerParam(CLOSE),
    ) -> Iterator[Counts]:
        closed = closed_state.read() or 0
        stop, clock = self._next_stop(closed), self._spec.time
        if clock.start + (stop - 1) * clock.period > pubsub.now() + _CLOCK_SKEW:
            return  # a drained job's watermark is infinite, but the future is not to be published
        if stop > closed and fired >= self._due(stop):  # else the timer fired twice
            rows = np.concatenate([np.zeros(0, bounding.ROW), *waiting.read()])
            ready = rows["period"] < stop
            waiting.clear()
            if not ready.all():
                waiting.add(rows[~ready])
            notes: Counter[str] = Counter()
            screen, usage = bounding.Screen(self._spec), usage_state.read()
            after, cells = screen.step(
                screen.initial_state() if usage is None else usage, rows[ready], notes
            )
            if ready.any() and len(after):
                usage_state.write(after)
            context.report(notes)
            closed_state.write(stop)
            yield from _by_shard(cells, self._shards, lane, closed, stop)
            closed = stop
        self._schedule(closed, timer)
