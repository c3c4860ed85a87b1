"""Reads events from files or from a Pub/Sub subscription."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam

from beam_dp.errors import BeamDpError
from beam_dp.logs import reading
from beam_dp.logs.pieces import stop_at_bad_rows
from beam_dp.logs.rows import Decoder
from beam_dp.privacy.counting import EventBatch
from beam_dp.spec.clock import SECOND
from beam_dp.spec.types import Spec
from beam_dp.transforms import context, pubsub
from beam_dp.transforms.sources.decode import Decode
from beam_dp.transforms.sources.subscription import ReadSubscription
from beam_dp.transforms.storage import STORAGE

# After a stream starts, the periods that are already over stay open this long.
_GRACE = 10 * SECOND

Source = str | os.PathLike[str]


class ReadEvents(beam.PTransform):
    """Reads a log or a live stream, as batches of events for `PrivateFilter` or `CountEvents`.

    Args:
        source: A file, folder or glob, a list of them, or pubsub://projects/P/subscriptions/S.
        spec: Says which columns hold what.
        dead_letters: For a stream, where bad messages go: a folder, a Pub/Sub topic, or a
            transform that takes them as JSON bytes. They are raw private data.
    """

    def __init__(
        self, source: Source | Sequence[Source], spec: Spec, *, dead_letters: Any = None
    ) -> None:
        super().__init__()
        self._sources = [
            os.fspath(s) for s in ([source] if isinstance(source, str | os.PathLike) else source)
        ]
        self._spec, self._dead_letters = spec, dead_letters
        self._opens: int | None = None
        if not isinstance(spec, Spec):
            raise BeamDpError("ReadEvents takes the source and then a Spec. Pass plan.spec.")
        if len(self._sources) != 1 and (
            not self._sources or any(map(pubsub.is_pubsub, self._sources))
        ):
            raise BeamDpError("The input must be files or one subscription. Give one or the other.")

    def expand(self, begin: Any) -> Any:
        clock = self._spec.time
        if pubsub.is_pubsub(self._sources[0]):
            self._opens = pubsub.now() + _GRACE
            closes = None if clock.periods is None else clock.closing_time(clock.periods)
            messages = begin | ReadSubscription(self._sources[0], self._opens, closes)
            return messages | Decode(self._spec, self._dead_letters, self._opens)
        files = reading.find_files(self._sources, STORAGE)
        reading.warn_of_copies(files, STORAGE)
        return (
            begin
            | beam.Create(list(files.items()), reshuffle=False)
            | beam.FlatMapTuple(lambda path, size: reading.split_file(path, size, STORAGE))
            | beam.Reshuffle()
            | beam.ParDo(_ReadFn(self._spec))
        )


def backlog_periods(events: Any, spec: Spec) -> int:
    """How many periods were over when the stream began. They are handled in bulk."""
    reader, clock = context.upstream(events, ReadEvents), spec.time
    if reader is None or reader._opens is None:
        return 0
    return max((reader._opens - clock.lateness - clock.start) // clock.period, 0)


class _ReadFn(beam.DoFn):
    def __init__(self, spec: Spec) -> None:
        self._spec = spec

    def setup(self) -> None:
        self._decoder = Decoder(self._spec)

    def process(self, split: reading.Split) -> Iterator[EventBatch]:
        for piece in reading.read_splits([split], self._decoder, STORAGE):
            stop_at_bad_rows(piece, self._spec)
            context.report(piece.decoded.notes + Counter(bytes=piece.size))
            yield piece.decoded.events
