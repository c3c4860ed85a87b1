"""Logs with a row on each line: delimited text and JSON Lines. A split is a range of bytes."""

import dataclasses
import functools
from collections.abc import Iterator

from beam_dp.logs.format import Format, Split
from beam_dp.logs.pieces import Task
from beam_dp.logs.rows import Decoder
from beam_dp.logs.text.chunks import TextFile
from beam_dp.logs.text.lines import LineReader
from beam_dp.storage.local import Storage


def _split(file: Split, storage: Storage, most_bytes: int) -> list[Split]:
    if file.size <= most_bytes or not TextFile(file.path, storage).is_splittable():
        return [file]
    return [
        dataclasses.replace(file, start=at, stop=min(at + most_bytes, file.size))
        for at in range(0, file.size, most_bytes)
    ]


def _read(split: Split, decoder: Decoder, storage: Storage) -> Iterator[Task]:
    file = TextFile(split.path, storage)
    reader = LineReader(split.path, file.head(), decoder)
    for number, chunk in enumerate(file.chunks(split.start, split.stop)):
        yield functools.partial(reader.read, chunk, number == split.start == 0)


FORMAT = Format(lambda _: True, _split, _read)
