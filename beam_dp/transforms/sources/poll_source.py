"""A broker's readers as an unbounded PCollection, on any runner.

Flink, Prism and Dataflow get a splittable DoFn, with one element for each reader. The DirectRunner
ignores the watermarks of those, and its own reader blocks while there are no messages, which would
make the timing of values depend on the data. So it gets the source in `runtime.direct`.
"""

import functools
import json
import secrets
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_dp.transforms.runtime import graph, runners
from beam_dp.transforms.sources.broker import Assignment
from beam_dp.transforms.sources.polling import LiveSource, Session

_READERS = 4  # of a partitioned source, where the runner is not told its parallelism


class PollSource(beam.PTransform):
    def __init__(self, source: LiveSource) -> None:
        super().__init__()
        self._source = source

    def expand(self, begin: Any) -> Any:
        source, runner = self._source, runners.of(begin)
        if runner.needs_direct_source:
            new_session = functools.partial(Session, source, Assignment(0, 1, {}, leased=False))
            return runners.direct_hooks().read(begin, new_session, runner.picks_engine)
        count = 1
        if source.address.broker.partitioned:
            parallelism = int(runners.options_of(begin).get("parallelism") or 0)
            count = parallelism if parallelism > 0 else _READERS
        readers = [(index, count) for index in range(count)]
        polled = (
            begin
            | "Readers" >> beam.Create(readers, reshuffle=count > 1)
            | "Read" >> graph.pardo(_PollFn(), source=source)
        )
        polled.is_bounded = False
        return polled


class _Tracker(RestrictionTracker):
    """A reader's restriction is JSON: the number of its next poll, and its positions. Empty text
    is the part that is done. It is never split for parallelism."""

    def __init__(self, restriction: str) -> None:
        self._restriction = restriction

    def current_restriction(self) -> str:
        return self._restriction

    def try_claim(self, position: str) -> bool:
        """Claims the poll that leads to the restriction `position`, unless the runner has taken
        the rest away in the meantime."""
        claimed = bool(self._restriction)
        self._restriction = position if claimed else ""
        return claimed

    def try_split(self, fraction_of_remainder: float) -> tuple[str, str] | None:
        if fraction_of_remainder or not self._restriction:
            return None
        rest, self._restriction = self._restriction, ""
        return "", rest

    def current_progress(self) -> RestrictionProgress:
        return RestrictionProgress(completed=0, remaining=1)

    def check_done(self) -> bool:
        return True

    def is_bounded(self) -> bool:
        return False


class _Polls(beam.RestrictionProvider):
    def initial_restriction(self, _: Any) -> str:
        return json.dumps([0, []])

    def create_tracker(self, restriction: str) -> _Tracker:
        return _Tracker(restriction)

    def restriction_size(self, _: Any, restriction: str) -> int:
        return 1

    def restriction_coder(self) -> Any:
        return beam.coders.StrUtf8Coder()


# Per process, as Beam makes new DoFns while bundles await their checkpoint: the session of each
# reader, and the number of the poll that it expects next.
_SESSIONS: dict[tuple[str, int], tuple[Session, int]] = {}


class _PollFn(beam.DoFn):
    source: LiveSource

    def __init__(self) -> None:
        self._job = secrets.token_hex(8)

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        reader: tuple[int, int],
        finalizer: Any = beam.DoFn.BundleFinalizerParam,
        polls: Any = beam.DoFn.RestrictionParam(_Polls()),
        watermarks: Any = beam.DoFn.WatermarkEstimatorParam(
            ManualWatermarkEstimator.default_provider()
        ),
    ) -> Iterator[Any]:
        if restriction := polls.current_restriction():
            yield from self._poll(reader, restriction, finalizer, polls, watermarks)

    def _poll(
        self, reader: tuple[int, int], restriction: str, finalizer: Any, polls: Any, watermarks: Any
    ) -> Iterator[Any]:
        (number, positions), name = json.loads(restriction), (self._job, reader[0])
        session, expected = _SESSIONS.pop(name, (None, -1))
        if session is None or number != expected:  # a new process, or a return to a checkpoint
            if session:
                session.close()
            leased = bool(number or session)
            session = Session(self.source, Assignment(*reader, dict(positions), leased))
        _SESSIONS[name] = session, -1  # should this poll fail
        polled = session.poll()
        after = "" if polled.is_last else json.dumps([number + 1, [*session.positions.items()]])
        if not polls.try_claim(after):
            return
        _SESSIONS[name] = session, number + 1
        reached = watermarks.current_watermark() or MIN_TIMESTAMP
        yield from (TimestampedValue(element, reached) for element in polled.elements)
        watermarks.set_watermark(max(polled.watermark or reached, reached))
        if polled.is_last:
            polled.acknowledge()
            _SESSIONS.pop(name)[0].finish()
        else:
            if not self.source.handler.keeps_messages:
                finalizer.register(session.finalizer(polled))
            polls.defer_remainder()
