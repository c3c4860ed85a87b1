"""Text: delimited rows, JSON Lines, and JSON documents. A split is a range of bytes."""

import dataclasses
import functools
import re
from collections.abc import Iterator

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
    if influx.recognises(text.start(1 << 16)) or document.load(text, True) is not None:
        return [file]
    return [
        dataclasses.replace(file, start=at, stop=min(at + most_bytes, file.size))
        for at in range(0, file.size, most_bytes)
    ]


def _read(split: Split, decoder: Decoder, storage: Storage) -> Iterator[Task]:
    file = TextFile(split.path, storage)
    whole = None if split.start else document.load(file, bool(decoder.spec.input.columns))
    if whole is not None:
        yield from record_tasks(
            document.rows_of(whole, decoder, file.path), decoder, file.path, split.size
        )
    elif influx.recognises(head := file.head()):
        yield from influx.read(file, head, decoder)
    else:
        reader = LineReader(split.path, head, decoder)
        for number, chunk in enumerate(file.chunks(split.start, split.stop)):
            yield functools.partial(reader.read, chunk, number == split.start == 0)


def _sample(path: str, storage: Storage) -> Sample:
    file = TextFile(path, storage)
    if (whole := document.load(file)) is not None:
        found = max((rows for _, rows in document.arrays(whole)), key=len, default=[whole])
    elif not (found := first_objects(head := file.head(), SAMPLE_ROWS)):
        return sample_of(re.split(r"\n\s*\n", head)[0] if influx.recognises(head) else head)
    return Sample.of_records(
        [records.flattened(r) for r in found[:SAMPLE_ROWS] if isinstance(r, dict)]
    )


FORMAT = Format(lambda _: True, _read, _sample, _split)
