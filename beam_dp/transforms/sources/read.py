"""Reads events from files or from a broker."""

import os
from collections.abc import Sequence
from typing import Any

import apache_beam as beam

from beam_dp.errors import BeamDpError, listing
from beam_dp.jobs.live import GRACE
from beam_dp.logs import reading
from beam_dp.privacy.counting import EventBatch
from beam_dp.spec.clock import SECOND, now
from beam_dp.spec.types import Spec
from beam_dp.transforms.brokers.addresses import Address, is_broker
from beam_dp.transforms.runtime import display, lineage, runners
from beam_dp.transforms.runtime.storage import STORAGE
from beam_dp.transforms.sinks.dead_letters import post_to
from beam_dp.transforms.sources.broker import Poll, Reached
from beam_dp.transforms.sources.deadlines import Deadlines
from beam_dp.transforms.sources.decode import Decode
from beam_dp.transforms.sources.files import ReadFiles
from beam_dp.transforms.sources.poll_source import PollSource
from beam_dp.transforms.sources.polling import Handler, LiveSource

# Flink can leave the last timers unfired when the watermark leaps to its end. So keep it moving
# for a while after the last period has closed, also in a job that starts later than that.
_RUN_OUT = 30 * SECOND

Source = str | os.PathLike[str]


@beam.typehints.with_output_types(EventBatch)
class ReadEvents(beam.PTransform):
    """Reads a log or a live stream, as batches of events for `PrivateFilter` or `CountEvents`.

    Args:
        source: A file, folder or glob, a list of them, pubsub://projects/P/subscriptions/S, or
            kafka://HOST:PORT/TOPIC.
        spec: Says which columns hold what.
        dead_letters: For a stream, where bad messages go: a folder, a topic, or a transform that
            takes them as JSON bytes. They are raw private data.
        kafka_config: A file of client properties, which the workers can read.
        native_reader: On Dataflow, whether its own reader reads Pub/Sub. A `PrivateFilter` with
            a state needs False.
    """

    def __init__(
        self,
        source: Source | Sequence[Source],
        spec: Spec,
        *,
        dead_letters: Any = None,
        kafka_config: Source | None = None,
        native_reader: bool = True,
    ) -> None:
        super().__init__()
        self._sources = [
            os.fspath(s) for s in ([source] if isinstance(source, str | os.PathLike) else source)
        ]
        self._spec, self._dead_letters, self._config = spec, dead_letters, kafka_config
        self._native_reader = native_reader
        if not isinstance(spec, Spec):
            raise BeamDpError("ReadEvents takes the source and then a Spec. Pass plan.spec.")
        require_one_kind(self._sources)

    def display_data(self) -> dict[str, Any]:
        return display.items(source=listing(self._sources))

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        spec, runner = self._spec, runners.of(begin)
        if not is_broker(self._sources[0]):
            return begin | "Files" >> ReadFiles(reading.find_files(self._sources, STORAGE), spec)
        address, opens = Address.of(self._sources[0], "source", self._config), now() + GRACE
        if self._native_reader and runner.reads_pubsub and address.scheme == "pubsub":
            source = None
            messages = (
                begin
                | "Pull" >> beam.io.ReadFromPubSub(subscription=address.name, with_attributes=True)
                | "ToMessages" >> beam.ParDo(_NativeFn(address, Deadlines(spec.time, opens)))
            )
        else:
            source = self._source(begin, address, opens)
            messages = begin | "Poll" >> PollSource(source)
        events = messages | "Decode" >> Decode(spec, self._dead_letters, self._config)
        return lineage.mark(events, lineage.Read(spec, opens=opens, source=source))

    def _source(self, begin: Any, address: Address, opens: int) -> LiveSource:
        runner, letters = runners.of(begin), self._dead_letters
        interval = runners.options_of(begin).get("checkpointing_interval")
        if runner.needs_checkpoints and int(interval or 0) <= 0:
            raise BeamDpError(
                "A stream's position is kept at checkpoints, and this Flink job has none. Add "
                "--checkpointing_interval=5000."
            )
        handler = _PassOn(address, self._spec, opens, 0 if runner.needs_direct_source else _RUN_OUT)
        is_place = letters and not isinstance(letters, beam.PTransform)
        return LiveSource(handler, post_to(letters, self._config) if is_place else None)


def require_one_kind(sources: Sequence[str]) -> None:
    if len(sources) != 1 and (not sources or any(map(is_broker, sources))):
        raise BeamDpError(
            "The input must be files, or one subscription or topic. Give one or the other."
        )


class _NativeFn(beam.DoFn):
    def __init__(self, address: Address, deadlines: Deadlines) -> None:
        self._address, self._deadlines = address, deadlines

    def process(self, message: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Any:
        yield self._deadlines.mark(self._address.driver("sources").from_beam(message, timestamp))


class _PassOn(Handler):
    """Hands messages to the runner, which keeps them. They are acknowledged at its checkpoints."""

    def __init__(self, address: Address, spec: Spec, opens: int, run_out: int) -> None:
        super().__init__(address, spec, opens)
        self._run_out = run_out
        self._told = -1  # how many periods this reader has said are closed

    def handle(self, poll: Poll, reached: Reached) -> list[Any]:
        closed = -1 if reached.instant is None else self.spec.time.closed(reached.instant)
        if closed <= self._told:
            return list(poll.batches)
        self._told = closed
        return [*poll.batches, reached]

    def has_ended(self, instant: int) -> bool:
        clock, earlier = self.spec.time, instant - self._run_out
        return earlier >= self.opens and clock.closed(earlier) == clock.periods
