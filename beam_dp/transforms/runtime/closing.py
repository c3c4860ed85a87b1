"""When a stream's periods close, and the step that holds rows until then."""

import abc
import dataclasses
from collections import Counter
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from beam_dp.jobs.gather import is_from_the_future, stream_rows
from beam_dp.privacy import bounding
from beam_dp.privacy.counting import EventBatch, Locator
from beam_dp.privacy.sorting import joined
from beam_dp.spec.clock import MINUTE, Clock, now
from beam_dp.spec.types import Spec
from beam_dp.transforms.runtime import bags, graph, lineage, metrics, person_buckets
from beam_dp.transforms.runtime.messages import KEYED, Keyed, Message, to_key
from beam_dp.transforms.sources.broker import Reached

_CATCH_UP_PERIODS = 4096
_WORKER_SKEW = MINUTE  # how far a worker's clock may be behind
_MILLISECOND = 1000  # runners keep no finer times


@dataclasses.dataclass
class ReadProgress:
    """How far each reader of each source has read."""

    instants: dict[str, list[int | None]]

    def hear(self, reached: Reached) -> None:
        known = self.instants.get(reached.source) or []
        known = list(known) if len(known) == reached.count else [None] * reached.count
        heard = [each for each in (known[reached.index], reached.instant) if each is not None]
        known[reached.index] = max(heard, default=None)
        self.instants[reached.source] = known

    @property
    def slowest(self) -> int | None:
        instants = [instant for each in self.instants.values() for instant in each]
        return None if None in instants else min(filter(None, instants), default=None)


def closable(clock: Clock, progress: ReadProgress | None) -> int:
    """How many periods may be closed: those that every reader has read past, and that are over.

    A drain or a stop sends the watermark to infinity, so that alone never closes a period.
    `progress` is None for a source that does not say how far it has read.
    """
    present = now() + _WORKER_SKEW
    has_ended = clock.stop is not None and present >= clock.stop
    over = clock.require_periods() if has_ended else clock.period_at(present)
    return over if progress is None else min(over, clock.closed(progress.slowest or 0))


class OnClose(abc.ABC):
    """What a person bucket does with the rows of the periods that it closes."""

    @abc.abstractmethod
    def __call__(
        self, bucket: int, first: int, stop: int, rows: np.ndarray, kept: Any
    ) -> Iterator[Keyed]:
        """`kept` is a bag of Beam's state for it to use."""


class ClosePeriods(beam.PTransform):
    """Holds unbounded events in the runner's state, until the watermark closes their period.

    The first `backlog` periods were over when the job began, and are closed many at a time.
    """

    def __init__(self, spec: Spec, on_close: OnClose, backlog: int = 0) -> None:
        super().__init__()
        self._spec, self._on_close, self._backlog = spec, on_close, backlog

    def expand(self, batches: Any) -> Any:
        reads = lineage.find_all(batches, lineage.Read)
        has_readers = any(read.source for read in reads)
        to_rows = _ToRowsFn(self._spec, from_broker=any(read.opens for read in reads))
        backlog = max(self._backlog, lineage.backlog(batches))
        rows = batches | "ToRows" >> beam.ParDo(to_rows).with_output_types(KEYED)
        # Nothing but these start the buckets' timers, so a silent stream keeps time too.
        starts = graph.once(batches.pipeline, "Start", _no_rows)
        fn = _HoldFn(self._spec.time, backlog, has_readers)
        hold = graph.pardo(fn, on_close=self._on_close).with_output_types(KEYED)
        return (rows, starts) | "Merge" >> beam.Flatten() | "Hold" >> hold


def _to_all_buckets(content: Any) -> Iterator[Keyed]:
    return (to_key(n, Message(0, 0, 0, content)) for n in range(person_buckets.IN_A_STREAM))


def _no_rows() -> Iterator[Keyed]:
    return _to_all_buckets(np.zeros(0, bounding.ROW))


class _ToRowsFn(beam.DoFn):
    def __init__(self, spec: Spec, from_broker: bool) -> None:
        """A broker's events have been judged by their arrival. Others go by the clock."""
        self._spec, self._locator, self._from_broker = spec, Locator(spec), from_broker

    def process(self, batch: EventBatch | Reached) -> Iterator[Keyed]:
        if isinstance(batch, Reached):
            yield from _to_all_buckets(batch)
        else:
            notes: Counter[str] = Counter()
            if not self._from_broker:
                future = is_from_the_future(batch, now())
                notes["future"], batch = batch.total(future), batch.take(~future)
            rows, _ = stream_rows(batch, self._locator, self._spec, notes)
            metrics.report(notes)
            shares = enumerate(person_buckets.split(rows, self._spec, person_buckets.IN_A_STREAM))
            yield from (to_key(n, Message(0, 0, 0, own)) for n, own in shares if len(own))


class _HoldFn(beam.DoFn):
    WAITING, KEPT, PROGRESS = map(bags.spec, ("waiting", "usage", "progress"))
    CLOSE = userstate.TimerSpec("close", userstate.TimeDomain.WATERMARK)
    on_close: OnClose

    def __init__(self, clock: Clock, backlog: int, has_readers: bool) -> None:
        self._clock, self._backlog, self._has_readers = clock, backlog, has_readers

    def _next_stop(self, closed: int) -> int:
        stop = max(closed + 1, min(closed + _CATCH_UP_PERIODS, self._backlog))
        return min(stop, self._clock.periods or stop)

    def _due(self, stop: int) -> Timestamp:
        """Rows are stamped no earlier than this, so it lies within the period where it can.

        Our readers take the lateness off their watermark. Other sources' have to be waited for.
        """
        clock = self._clock
        if clock.lateness and not self._has_readers:
            return Timestamp(micros=-(-clock.closing_time(stop) // _MILLISECOND) * _MILLISECOND)
        return Timestamp(micros=(clock.start_of(stop) - 1) // _MILLISECOND * _MILLISECOND)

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
        content, (closed, instants) = element[1].content, bags.read(progress, (0, {}))
        if isinstance(content, Reached):
            ReadProgress(instants).hear(content)
            bags.write(progress, (closed, instants))
        else:
            late = content["period"] < closed
            metrics.report(Counter(late=int(content["count"][late].sum())))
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
        kept: Any = beam.DoFn.StateParam(KEPT),
        timer: Any = beam.DoFn.TimerParam(CLOSE),
    ) -> Iterator[Keyed]:
        closed, instants = bags.read(progress, (0, {}))
        stop = self._next_stop(closed)
        if stop > closable(self._clock, ReadProgress(instants) if self._has_readers else None):
            return
        if stop > closed and fired >= self._due(stop):  # else the timer fired twice
            held = bags.read_all(waiting)
            ready = joined([rows[rows["period"] < stop] for rows in held], bounding.ROW)
            bags.write_all(waiting, filter(len, (rows[rows["period"] >= stop] for rows in held)))
            bags.write(progress, (stop, instants))
            yield from self.on_close(key[1], closed, stop, ready, kept)
            closed = stop
        self._schedule(closed, timer)
