"""Reads the files of a log, in splits that workers share."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from beam_dp.errors import BeamDpError
from beam_dp.logs import reading
from beam_dp.logs.format import Split
from beam_dp.logs.pieces import stop_at_bad_rows
from beam_dp.logs.rows import Decoder
from beam_dp.privacy.counting import EventBatch
from beam_dp.spec.types import Spec
from beam_dp.transforms.runtime import lineage, metrics
from beam_dp.transforms.runtime.storage import STORAGE
from beam_dp.transforms.sources.messages import TIMESTAMP

_LAST_TIMES = "last_times"


class ReadFiles(beam.PTransform):
    def __init__(self, sizes: dict[str, int], spec: Spec) -> None:
        super().__init__()
        if TIMESTAMP in spec.input.time:
            raise BeamDpError(
                f"input.time is {TIMESTAMP}, but the rows of a file have no Beam timestamp. Name "
                "the column that holds their time."
            )
        self._sizes, self._spec = sizes, spec

    def expand(self, begin: Any) -> Any:
        reading.warn_of_copies(self._sizes, STORAGE)
        read = (
            begin
            | "Begin" >> beam.Impulse()
            | "Split" >> beam.FlatMap(_split, self._sizes)
            | "Share" >> beam.GroupByKey()
            | "Parse" >> beam.ParDo(_ReadFn(self._spec)).with_outputs(_LAST_TIMES, main="events")
        )
        read.events.element_type = EventBatch
        read[_LAST_TIMES].element_type = beam.typehints.Any  # a path need not be valid UTF-8
        return lineage.mark(read.events, lineage.Read(self._spec, self._sizes, read[_LAST_TIMES]))


def _split(_: bytes, sizes: dict[str, int]) -> Iterator[tuple[int, Split]]:
    """Each split has a key of its own, so that any worker may take it."""
    files = (reading.split_file(path, size, STORAGE) for path, size in sizes.items())
    yield from enumerate(itertools.chain.from_iterable(files))


class _ReadFn(beam.DoFn):
    def __init__(self, spec: Spec) -> None:
        self._spec = spec

    def setup(self) -> None:
        self._decoder = Decoder(self._spec)

    def process(self, keyed: tuple[int, Iterable[Split]]) -> Iterator[Any]:
        split, last_times = next(iter(keyed[1])), []
        for piece in reading.read_split(split, self._decoder, STORAGE):
            stop_at_bad_rows(piece, self._spec)
            metrics.report(piece.decoded.notes + Counter(bytes=piece.size))
            if len((events := piece.decoded.events).time):
                last_times.append(int(events.time.max()))
            yield events
        if last_times:
            yield beam.pvalue.TaggedOutput(_LAST_TIMES, (split.path, max(last_times)))
