"""InfluxDB's CSV, in which each table has a header of its own. A row is read by the last one."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator

from beam_dp.logs.pieces import Task
from beam_dp.logs.rows import Decoder
from beam_dp.logs.text.chunks import Chunk, TextFile
from beam_dp.logs.text.lines import LineReader

_HEADER = rb",result,table,[^\r\n]*\b_time\b[^\r\n]*"
_START = re.compile(rf"(?:#(?:group|datatype|default),[^\r\n]*[\r\n]+)*{_HEADER.decode()}")


def recognises(head: str) -> bool:
    return bool(_START.match(head))


def read(file: TextFile, head: str, decoder: Decoder) -> Iterator[Task]:
    reader_for = functools.lru_cache(64)(lambda header: LineReader(file.path, header, decoder))
    reader = reader_for(head)
    for chunk in file.chunks():
        headers = list(re.finditer(rb"(?m)^" + _HEADER, chunk.data))
        edges, lines = [0, *(found.start() for found in headers), len(chunk.data)], 0
        for number, (low, high) in enumerate(itertools.pairwise(edges)):
            if number:
                reader = reader_for(headers[number - 1][0].decode())
            part = dataclasses.replace(
                chunk,
                data=chunk.data[low:high],
                lines_before=functools.partial(_lines_before, chunk, lines),
                size=0 if number else chunk.size,
            )
            lines += part.data.count(b"\n")
            if part.data:
                yield functools.partial(reader.read, part, bool(number))


def _lines_before(chunk: Chunk, more: int) -> int:
    return chunk.lines_before() + more
