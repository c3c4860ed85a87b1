"""Counting in a stream. Rows are spread over lanes, and each screens its own people and ids."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import PickleCoder, VarIntCoder
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from beam_dp.privacy import bounding
from beam_dp.privacy.counting import Cells, EventBatch, Locator, merge_cells
from beam_dp.spec.clock import HOUR, MINUTE
from beam_dp.spec.types import Spec
from beam_dp.transforms import context, join, pubsub
from beam_dp.transforms.join import Part
from beam_dp.transforms.sources.read import backlog_periods

_LANES = 8
_CATCH_UP_PERIODS = 4096
# How far a clock may run ahead.
_SENSOR_SKEW, _WORKER_SKEW = HOUR, MINUTE

Counts = tuple[int, Part]  # a key, and cells for it


def count_stream(events: Any, spec: Spec, shards: list[list[int]]) -> Any:
    """For each shard of the pre-filter, every period's counts once the watermark closes it."""
    # Nothing but these start the lanes' clocks, so a silent stream keeps time too.
    empty = [(lane, np.zeros(0, bounding.ROW)) for lane in range(_LANES)]
    starts = events.pipeline | beam.Create(empty, reshuffle=False).with_output_types(
        tuple[int, np.ndarray]
    )
    return (
        (events | beam.ParDo(_RowsFn(spec)), starts)
        | beam.Flatten()
        | beam.ParDo(_CloseFn(spec, backlog_periods(events, spec)))
        | beam.ParDo(_MergeFn(shards))
    )


def by_shard(
    cells: Cells, shards: list[list[int]], first: int = 0, stop: int = 0
) -> Iterator[Counts]:
    return ((n, Part(0, first, stop, cells.of_zones(zones))) for n, zones in enumerate(shards))


def by_lane(rows: np.ndarray, spec: Spec, lanes: int) -> Iterator[tuple[int, np.ndarray]]:
    """All rows of one person, and all copies of one event, go the same way."""
    digests = np.ascontiguousarray(rows["person" if spec.input.person else "token"])
    mixed = digests.view("<u8").reshape(-1, 2).sum(axis=1)
    lane = (mixed if spec.input.person else mixed + rows["zone"].astype(np.uint64)) % lanes
    return ((int(number), rows[lane == number]) for number in np.unique(lane))


class _RowsFn(beam.DoFn):
    def __init__(self, spec: Spec) -> None:
        self._spec, self._locator = spec, Locator(spec)

    def process(self, batch: EventBatch) -> Iterator[tuple[int, np.ndarray]]:
        # Such events would wait in state for as long as their date says.
        future = batch.time > pubsub.now() + _SENSOR_SKEW
        notes = Counter(future=batch.total(future))
        batch = self._locator.select(batch.take(~future), notes)
        context.report(notes)
        yield from by_lane(bounding.to_rows(batch, self._locator, self._spec), self._spec, _LANES)


class _CloseFn(beam.DoFn):
    """Holds a lane's rows until the watermark closes their period and then counts them."""

    WAITING = userstate.BagStateSpec("waiting", PickleCoder())
    CLOSED = userstate.ReadModifyWriteStateSpec("closed", VarIntCoder())
    USAGE = userstate.ReadModifyWriteStateSpec("usage", PickleCoder())
    CLOSE = userstate.TimerSpec("close", userstate.TimeDomain.WATERMARK)

    def __init__(self, spec: Spec, backlog: int) -> None:
        self._spec, self._backlog = spec, backlog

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
        if clock.start + stop * clock.period > pubsub.now() + _WORKER_SKEW:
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
            yield 0, Part(lane, closed, stop, cells)
            closed = stop
        self._schedule(closed, timer)


class _MergeFn(beam.DoFn):
    """Adds up the lanes under one key, so that a shard hears once a period and not once a lane."""

    def __init__(self, shards: list[list[int]]) -> None:
        self._shards = shards

    def process(
        self,
        element: Counts,
        parts: Any = beam.DoFn.StateParam(join.PARTS),
        coverage: Any = beam.DoFn.StateParam(join.COVERAGE),
    ) -> Iterator[Counts]:
        first, stop = join.add_part(element[1], _LANES, parts, coverage)
        if stop > first:
            cells = merge_cells([part.content for part in join.take_parts(parts, stop)])
            due = cells.take((cells.period >= first) & (cells.period < stop))
            yield from by_shard(due, self._shards, first, stop)
