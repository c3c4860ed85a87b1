"""InfluxDB's CSV, in which each table has a header of its own. A row is read by the last one."""

import bisect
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


def read(file: TextFile, chunks: Iterator[Chunk], decoder: Decoder) -> Iterator[Task]:
    quoting = file.quoting()
    reader_for = functools.lru_cache(64)(lambda head: LineReader(file.path, head, quoting, decoder))
    reader = reader_for(file.head())
    for chunk in chunks:
        quoted = list(itertools.chain.from_iterable(quoting.spans(chunk.data)))
        headers = [
            found
            for found in re.finditer(rb"(?m)^" + _HEADER, chunk.data)
            if bisect.bisect_left(quoted, found.start()) % 2 == 0
        ]
        edges, lines = [0, *(found.start() for found in headers), len(chunk.data)], 0
        for number, (low, high) in enumerate(itertools.pairwise(edges)):
            if number:
                reader = reader_for(headers[number - 1][0].decode())
            part = dataclasses.replace(
                chunk,
                data=chunk.data[low:high],
                lines_before=functools.partial(_lines_before, chunk, lines),
                size=0 if number else chunk.size,
                is_first=bool(number),
            )
            lines += part.data.count(b"\n")
            if part.data or part.long_row:
                yield functools.partial(reader.read, part)


def _lines_before(chunk: Chunk, more: int) -> int:
    return chunk.lines_before() + more
