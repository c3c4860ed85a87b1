"""Lanes: rows are spread over them, and each screens its own people and ids.

In a stream with no state, each lane holds its rows until the watermark closes their period.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from beam_dp.plan.design import Plan
from beam_dp.privacy import bounding
from beam_dp.privacy.counting import Cells, EventBatch, Locator
from beam_dp.privacy.sorting import joined
from beam_dp.spec.clock import HOUR, MINUTE, now
from beam_dp.spec.types import Spec
from beam_dp.transforms import bags, context, lineage, stepping
from beam_dp.transforms.parts import KEYED, Keyed, Part, keyed
from beam_dp.transforms.sources.broker import Reached, slowest

STREAM_LANES = 8
_BATCH_LANES, _LANE_BYTES = (16, 1 << 14), 1 << 22
_CATCH_UP_PERIODS = 4096
# How far a clock may run ahead.
_SENSOR_SKEW, _WORKER_SKEW = HOUR, MINUTE

# Most of a row is usually zero. So a batch job shuffles the places of the other words, and those.
Packed = Sequence[np.ndarray]
_WORDS = bounding.ROW.itemsize // 4


def lanes_for(size: int) -> int:
    """For a log of so many bytes. A lane's share of it stays the same as it grows."""
    return int(np.clip(size // _LANE_BYTES, *_BATCH_LANES))


def by_lane(rows: np.ndarray, spec: Spec, lanes: int) -> list[np.ndarray]:
    return _shares(rows, bounding.buckets_of(rows, lanes, spec), lanes)


def _shares(rows: np.ndarray, homes: np.ndarray, lanes: int) -> list[np.ndarray]:
    homes = homes.astype(np.uint16)
    in_order = rows.take(np.argsort(homes, kind="stable"), axis=0)
    return np.split(in_order, np.cumsum(np.bincount(homes, minlength=lanes))[:-1])


def packed_by_lane(rows: np.ndarray, spec: Spec, lanes: int) -> Iterator[tuple[int, Packed]]:
    """The shares that are not empty."""
    if len(rows):
        words = rows.view(np.uint32).reshape(len(rows), _WORDS)
        used = np.flatnonzero(np.bitwise_or.reduce(words))
        shares = _shares(words.take(used, axis=1), bounding.buckets_of(rows, lanes, spec), lanes)
        yield from ((lane, (used, own)) for lane, own in enumerate(shares) if len(own))


def unpacked(share: Packed | np.ndarray) -> np.ndarray:
    if isinstance(share, np.ndarray):
        return share
    words = np.zeros((len(share[1]), _WORDS), np.uint32)
    words[:, share[0]] = share[1]
    return words.view(bounding.ROW)[:, 0]


def screened(
    screen: bounding.BoundContributions, usage: np.ndarray, rows: Sequence[np.ndarray], stop: int
) -> tuple[np.ndarray, Cells]:
    notes: Counter[str] = Counter()
    result = screen.step(usage, joined(rows, bounding.ROW), notes, stop)
    context.report(notes)
    return result


def is_too_early(batch: EventBatch) -> np.ndarray:
    """Such events would be held for as long as their date says."""
    return batch.time > now() + _SENSOR_SKEW


class CloseLanes(beam.PTransform):
    """Unbounded events to every lane's counts of every period, once the watermark closes it."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self._plan = plan

    def expand(self, events: Any) -> Any:
        read = lineage.find(events, lineage.Read)
        fn = _CloseFn(self._plan, lineage.backlog(events), bool(read and read.marked))
        rows = events | "ToRows" >> beam.ParDo(_RowsFn(self._plan.spec)).with_output_types(KEYED)
        # Nothing but these start the lanes' clocks, so a silent stream keeps time too.
        starts = stepping.starting(events.pipeline, "Start", _no_rows)
        merged = (rows, starts) | "Merge" >> beam.Flatten()
        return merged | "Hold" >> beam.ParDo(fn).with_output_types(KEYED)


def _no_rows(_: bytes) -> Iterator[Keyed]:
    return (keyed(n, Part(0, 0, 0, np.zeros(0, bounding.ROW))) for n in range(STREAM_LANES))


class _RowsFn(beam.DoFn):
    def __init__(self, spec: Spec) -> None:
        self._spec, self._locator = spec, Locator(spec)

    def process(self, batch: EventBatch | Reached) -> Iterator[Keyed]:
        if isinstance(batch, Reached):
            yield from (keyed(lane, Part(0, 0, 0, batch)) for lane in range(STREAM_LANES))
            return
        future = is_too_early(batch)
        notes = Counter(future=batch.total(future))
        batch = self._locator.select(batch.take(~future), notes)
        context.report(notes)
        rows = bounding.to_rows(batch, self._locator, self._spec)
        shares = enumerate(by_lane(rows, self._spec, STREAM_LANES))
        yield from (keyed(lane, Part(0, 0, 0, own)) for lane, own in shares if len(own))


class _CloseFn(beam.DoFn):
    """A drain or a stop sends the watermark to infinity. So where the source says how far it has
    read, a period also waits for that."""

    WAITING, USAGE, PROGRESS = map(bags.spec, ("waiting", "usage", "progress"))
    CLOSE = userstate.TimerSpec("close", userstate.TimeDomain.WATERMARK)

    def __init__(self, plan: Plan, backlog: int, marked: bool) -> None:
        self._clock, self._backlog, self._marked = plan.spec.time, backlog, marked
        self._screen = bounding.BoundContributions(plan.spec, plan.prefilter)

    def _next_stop(self, closed: int) -> int:
        stop = max(closed + 1, min(closed + _CATCH_UP_PERIODS, self._backlog))
        return min(stop, self._clock.periods or stop)

    def _due(self, stop: int) -> Timestamp:
        return Timestamp(micros=-(-self._clock.closing_time(stop) // 1000) * 1000)

    def _schedule(self, closed: int, timer: Any) -> None:
        if (stop := self._next_stop(closed)) > closed:
            timer.set(self._due(stop))

    def process(
        self,
        element: Keyed,
        waiting: Any = beam.DoFn.StateParam(WAITING),
        progress: Any = beam.DoFn.StateParam(PROGRESS),
        timer: Any = beam.DoFn.TimerParam(CLOSE),
    ) -> Iterator[Keyed]:
        content, (closed, readers) = element[1].content, bags.read(progress, (0, {}))
        if isinstance(content, Reached):
            bags.write(progress, (closed, content.among(readers)))
        else:
            late = content["period"] < closed
            context.report(Counter(late=int(content["count"][late].sum())))
            if not late.all():
                bags.add(waiting, content[~late])
        self._schedule(closed, timer)
        return iter(())

    @userstate.on_timer(CLOSE)
    def close(
        self,
        key: Any = beam.DoFn.KeyParam,
        fired: Any = beam.DoFn.TimestampParam,
        waiting: Any = beam.DoFn.StateParam(WAITING),
        progress: Any = beam.DoFn.StateParam(PROGRESS),
        usage: Any = beam.DoFn.StateParam(USAGE),
        timer: Any = beam.DoFn.TimerParam(CLOSE),
    ) -> Iterator[Keyed]:
        closed, readers = bags.read(progress, (0, {}))
        stop = self._next_stop(closed)
        unread = self._marked and self._clock.closed(slowest(readers) or 0) < stop
        if unread or self._clock.instant(stop) > now() + _WORKER_SKEW:
            return
        if stop > closed and fired >= self._due(stop):  # else the timer fired twice
            held = bags.read_all(waiting)
            ready = [rows[rows["period"] < stop] for rows in held]
            later = [rows[rows["period"] >= stop] for rows in held]
            bags.write_all(waiting, filter(len, later))
            before = bags.read(usage, self._screen.initial_state())
            after, cells = screened(self._screen, before, ready, stop)
            if len(before) or len(after):
                bags.write(usage, after)
            bags.write(progress, (stop, readers))
            yield keyed(0, Part(key[1], closed, stop, cells))
            closed = stop
        self._schedule(closed, timer)
