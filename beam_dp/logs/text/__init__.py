"""Text: delimited rows, JSON Lines, and JSON documents. A split is a range of bytes."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any

from beam_dp.logs import records
from beam_dp.logs.format import SAMPLE_ROWS, Format, Sample, Split
from beam_dp.logs.pieces import Task
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import record_tasks
from beam_dp.logs.text import document, influx
from beam_dp.logs.text.chunks import TextFile
from beam_dp.logs.text.guess import sample_of
from beam_dp.logs.text.lines import LineReader, first_objects
from beam_dp.storage.local import Storage


def _split(file: Split, storage: Storage, most_bytes: int) -> list[Split]:
    text = TextFile(file.path, storage)
    if file.size <= most_bytes or not text.is_splittable():
        return [file]
    if influx.recognises(text.head()) or document.may_be_one(text):
        return [file]
    starts = [0, *text.row_starts(most_bytes)]
    return [
        dataclasses.replace(file, start=start, stop=stop)
        for start, stop in itertools.zip_longest(starts, starts[1:])
    ]


def _read(split: Split, decoder: Decoder, storage: Storage) -> Iterator[Task]:
    file, source = TextFile(split.path, storage), decoder.spec.input
    is_whole = not split.start and split.stop is None
    if is_whole and (whole := document.load(file, bool(source.columns))) is not None:
        yield from record_tasks(
            document.rows_of(whole, decoder, file.path), decoder, file.path, split.size
        )
        return
    chunks = file.chunks(split.start, split.stop, skip_long=source.on_bad_rows == "skip")
    if influx.recognises(head := file.head()) and not source.columns:
        yield from influx.read(file, chunks, decoder)
    else:
        reader = LineReader(file.path, head, file.quoting(), decoder)
        yield from (functools.partial(reader.read, chunk) for chunk in chunks)


def _sample_of_objects(found: list[Any]) -> Sample:
    rows = (row for row in found[:SAMPLE_ROWS] if isinstance(row, dict))
    return Sample.of_records(list(map(records.flattened, rows)))


def _sample(path: str, storage: Storage) -> Sample:
    file = TextFile(path, storage)
    if (whole := document.load(file)) is not None:
        arrays = dict(document.arrays(whole))
        name = max(arrays, key=lambda name: len(arrays[name]), default="")
        sample = _sample_of_objects(arrays.pop(name, [whole]))
        sample = dataclasses.replace(sample, keys={"table": name} if arrays else {})
        return sample.beside(map(_sample_of_objects, arrays.values()))
    if found := first_objects(head := file.head(), SAMPLE_ROWS):
        return _sample_of_objects(found)
    head = re.split(r"\n\s*\n", head)[0] if influx.recognises(head) else head
    return sample_of(head, file.quoting())


FORMAT = Format(lambda _: True, _read, _sample, _split)
