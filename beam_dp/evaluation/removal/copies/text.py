"""Copies of text files.

Where a row begins and ends is found here anew, by RFC 4180, and not by the reader that is being
audited. All other bytes are copied as they are.
"""

import bisect
import contextlib
import dataclasses
import json
import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from beam_dp.evaluation.removal.copies import base
from beam_dp.evaluation.removal.copies.base import Batch, Changes, Edits, RowFile
from beam_dp.logs import records
from beam_dp.logs.columns import Wanted
from beam_dp.logs.rows import Decoder
from beam_dp.logs.text import document, influx
from beam_dp.logs.text.chunks import CHUNK_BYTES, TextFile
from beam_dp.logs.text.fields import is_spaced, split_fields
from beam_dp.logs.text.header import Layout, find_layout
from beam_dp.spec.text import decode_narrow
from beam_dp.storage.local import Storage

# The mark of UTF-8 may stand before the first quote.
_EDGE = rb",;|\t \r\n\xbf"
_QUOTED = rb'(?<![^%b])"(?:[^"]++|"")*+"(?![^%b])' % (_EDGE, _EDGE)
_END = rb"(?:\r{0,2}\n|\r|\Z)"
# Fields that are quoted by the rules, or else a single line.
_ROW = re.compile(rb'(?!\Z)(?:(?:[^"\r\n]++|%b)*+%b|[^\r\n]*+%b)' % (_QUOTED, _END, _END))
_LINE = re.compile(rb"[^\r\n]*+" + _END)
# A line break that Arrow would count otherwise, a JSON object, or the header of an Influx table.
_NOT_PLAIN = re.compile(rb"\r(?!\n)|\n[ \t]*\{|,result,table,")
_BLOCK_BYTES = 1 << 20

_Block = tuple[np.ndarray, Batch, int]  # where its rows start and end, the rows, and its own end


def open_text(path: str, storage: Storage, decoder: Decoder, scratch: Path) -> RowFile:
    file = TextFile(path, storage)
    if (whole := document.load(file, bool(decoder.spec.input.columns))) is not None:
        return Document(path, storage, decoder, whole)
    with open(scratch, "wb") as unpacked:
        unpacked.writelines(block for block, _ in file.blocks(0, None, CHUNK_BYTES))
    return Lines(path, storage, decoder, scratch, file.head())


@dataclasses.dataclass(repr=False)
class Document(RowFile):
    whole: Any

    def __post_init__(self) -> None:
        self._rows = document.rows_of(self.whole, self.decoder, self.path)

    def batches(self) -> Iterator[Batch]:
        return self._record_batches(self._rows)

    def write(self, target: Path, edits: Edits) -> None:
        kept = list(base.edited(self._rows, edits, self._changed_record))

        def with_kept(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: with_kept(inner) for key, inner in value.items()}
            return kept if value is self._rows else value

        is_one_row = any(row is self.whole for row in self._rows[:1])
        target.write_text(json.dumps(kept if is_one_row else with_kept(self.whole)))


class _Header:
    """The columns of delimited rows, for each delimiter that they may have."""

    def __init__(self, layout: Layout, decoder: Decoder, path: str) -> None:
        self.styles = [
            (mark, len(names), decoder.wanted.positions(names, path))
            for mark, names in layout.names.items()
        ]
        self._has_row_names = bool(layout.skip)

    def split(self, line: str) -> tuple[list[str], str, dict[str, int]]:
        """The fields, their delimiter, and where the wanted ones are among them."""
        fallback = None
        for mark, width, positions in self.styles:
            fields = split_fields(line, mark)[0]
            if len(fields) == width:
                return fields, mark, positions
            if len(fields) == width + 1 and self._has_row_names and fields[-1].strip():
                positions = {name: at + 1 for name, at in positions.items()}  # as R writes
            if len(fields) > 1 and not fallback:
                fallback = fields, mark, positions
        return fallback or ([line], ",", {})

    def pick(self, line: str, wanted: Wanted) -> list[str | None]:
        fields, _, positions = self.split(line)
        places = (positions.get(name, len(fields)) for name in wanted.keys)
        return [fields[at] if at < len(fields) else None for at in places]


@dataclasses.dataclass(repr=False)
class Lines(RowFile):
    """Delimited text and JSON Lines. `write` needs what `batches` has found."""

    unpacked: Path
    head: str

    def __post_init__(self) -> None:
        self._spans = np.zeros((0, 2), np.int64)  # where each row starts and ends
        self._headers: list[tuple[int, _Header]] = []  # with where the rows under each start

    @contextlib.contextmanager
    def _content(self) -> Iterator[Any]:
        with open(self.unpacked, "rb") as file:
            if not self.unpacked.stat().st_size:
                yield b""
                return
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                yield content

    def batches(self) -> Iterator[Batch]:
        layout = find_layout(self.head, self.decoder.spec, self.decoder.wanted)
        self._headers = [(0, _Header(layout, self.decoder, self.path))]
        spans, start = [self._spans], 0
        with self._content() as content:
            for _ in range(layout.skip):
                start = _LINE.match(content, start).end()  # type: ignore[union-attr]
            while start < len(content):
                own, batch, start = self._at_once(content, start) or self._one_by_one(
                    content, start
                )
                if len(own):
                    spans.append(own)
                    yield batch
        self._spans = np.concatenate(spans)

    def _header_at(self, place: int) -> _Header:
        return self._headers[bisect.bisect(self._headers, place, key=lambda each: each[0]) - 1][1]

    def _at_once(self, content: Any, start: int) -> _Block | None:
        """With Arrow, if each line of a block is one delimited row of the header's width."""
        data = content[start : start + _BLOCK_BYTES]
        data, styles = data[: data.rfind(b"\n") + 1], self._header_at(start).styles
        style = next((each for each in styles if each[0].encode() in data), None)
        if not style or is_spaced(style[0]) or _NOT_PLAIN.search(data):
            return None
        mark, width, positions = style
        names = list(map(str, range(width)))
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(data),
                pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) + 1),
                pyarrow.csv.ParseOptions(delimiter=mark),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except ValueError:
            return None
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
        if table.num_rows != len(ends):
            return None
        fields = [column.combine_chunks() for column in table.columns]
        spans = start + np.column_stack([np.append(0, ends[:-1]), ends])
        columns = {name: fields[at] for name, at in positions.items()}
        return spans, Batch(columns, fields), start + len(data)

    def _one_by_one(self, content: Any, start: int) -> _Block:
        spec, wanted = self.decoder.spec, self.decoder.wanted
        header, has_tables = self._header_at(start), influx.recognises(self.head)
        stop, spans, lines, picked = start + _BLOCK_BYTES, [], [], []
        while start < stop and (found := _ROW.match(content, start)):
            line, start = decode_narrow(found[0]).rstrip("\r\n"), found.end()
            if has_tables and line.startswith(",result,table,"):
                layout = find_layout(line, spec, wanted)
                header = _Header(layout, self.decoder, self.path)
                self._headers.append((start, header))
            elif line.strip() and not (has_tables and line.startswith("#")):
                record = line.lstrip().startswith("{") and records.parse_object(line)
                picked.append(records.pick(record, wanted) if record else header.pick(line, wanted))
                spans.append(found.span())
                lines.append(line)
        return np.array(spans), self._batch(picked, wanted.keys, lines), start

    def write(self, target: Path, edits: Edits) -> None:
        with self._content() as content, open(target, "wb") as copy:

            def carry_over(low: int, high: int) -> None:
                for at in range(low, high, CHUNK_BYTES):
                    copy.write(content[at : min(at + CHUNK_BYTES, high)])

            done = 0
            for row in sorted(edits):
                start, end = self._spans[row].tolist()
                carry_over(done, start)
                if changes := edits[row]:
                    copy.write(self._changed(content[start:end], start, changes))
                done = end
            carry_over(done, len(content))

    def _changed(self, row: bytes, start: int, changes: Changes) -> bytes:
        line, ending = decode_narrow(row).rstrip("\r\n"), row[len(row.rstrip(b"\r\n")) :]
        if record := records.parse_object(line):
            return json.dumps(self._changed_record(record, changes)).encode() + ending
        fields, mark, positions = self._header_at(start).split(line)
        changed = base.changed_fields(fields, changes, positions)
        return mark.join(_quoted(field or "", mark) for field in changed).encode() + ending


def _quoted(field: str, mark: str) -> str:
    needs_quotes = mark in field or re.search('["\r\n]', field) or (is_spaced(mark) and not field)
    return '"' + field.replace('"', '""') + '"' if needs_quotes else field
