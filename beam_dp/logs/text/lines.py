"""Reads chunks of lines. A line that is a JSON object is one row, and any other is delimited."""

import re
from typing import Any

from beam_dp.errors import BeamDpError
from beam_dp.logs import records
from beam_dp.logs.furniture import FOOT_LINES, HEAD_LINES
from beam_dp.logs.pieces import Piece, make_piece
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import missing_field
from beam_dp.logs.text import shortcuts
from beam_dp.logs.text.chunks import Chunk
from beam_dp.logs.text.delimited import DelimitedRows
from beam_dp.logs.text.fields import split_lines
from beam_dp.logs.text.guess import guess_layout
from beam_dp.logs.text.header import HEADER_LINES, find_layout
from beam_dp.spec import text

_UNKNOWN_FORMAT = (
    "this is in no format that beam-dp reads. Save it as CSV, JSON Lines or Parquet, or leave it "
    "out of the input."
)


def as_object(line: str) -> dict[str, Any] | None:
    return records.parse_object(line) if line.lstrip(" \t").startswith("{") else None


def first_objects(head: str, lines: int = HEADER_LINES) -> list[dict[str, Any]]:
    """The objects among the first lines, if they are the rule there."""
    filled = [line for line in split_lines(head)[:lines] if not _is_remark(line)]
    found = [record for line in filled if (record := as_object(line))]
    return found if 2 * len(found) > len(filled) else []


def _is_remark(line: str) -> bool:
    return not line.strip() or line.lstrip().startswith(("#", "//"))


class LineReader:
    def __init__(self, path: str, head: str, decoder: Decoder) -> None:
        self._path, self._head, self._decoder = path, head, decoder
        layout = find_layout(head, decoder.spec, decoder.wanted)
        self._skip, self._wanted = layout.skip, decoder.wanted
        self._rows = DelimitedRows(path, layout, decoder) if layout.names else None

    def read(self, chunk: Chunk, is_first: bool) -> Piece:
        skip = self._skip if is_first else 0
        piece = self._at_once(chunk.data, skip) or self._line_by_line(chunk, skip)
        piece.size = chunk.size
        return piece

    def _at_once(self, data: bytes, skip: int) -> Piece | None:
        columns = None if skip else shortcuts.read_json(data, self._decoder)
        if columns is None and self._rows:
            title = re.match(rb"(?:[^\r\n{]*(?>\r{0,2}\n|\r)){%d}" % skip, data)
            dialects = self._rows.dialects
            columns = title and shortcuts.read_delimited(
                data[title.end() :],
                [dialect.delimiter for dialect in dialects],
                [len(dialect.names) for dialect in dialects],
                [dialect.positions for dialect in dialects],
            )
        decoded = columns and self._decoder.decode(columns, self._path)
        return make_piece(decoded, str) if decoded and not len(decoded.bad) else None

    def _line_by_line(self, chunk: Chunk, skip: int) -> Piece:
        lines = split_lines(chunk.data.decode())
        if not lines[-1]:
            lines.pop()
        # A header may lack some of a wide table's columns.
        names = self._rows.names if self._rows else list(self._wanted.keys)
        rows: dict[int, list[Any]] = {}
        others: dict[int, str] = {}
        for number, line in enumerate(lines):
            if (record := as_object(line)) is not None:
                picked = dict(zip(self._wanted.keys, records.pick(record, self._wanted)))
                rows[number] = [picked[name] for name in names]
            elif number >= skip:
                others[number] = line
        if self._rows:
            malformed = self._add_delimited(self._rows, rows, others, chunk, len(lines), skip)
        else:
            malformed = [(n, records.NOT_AN_OBJECT) for n, t in others.items() if not _is_remark(t)]
        numbers = sorted(rows)
        columns = records.from_rows([rows[number] for number in numbers], names)
        piece = make_piece(
            self._decoder.decode(columns, self._path),
            lambda number: f"{self._path}, line {chunk.lines_before() + number + 1}",
            numbers,
            malformed,
        )
        notes = piece.decoded.notes
        if 2 * notes["bad_rows"] > notes["rows"]:
            piece.misfit = self._misfit() or piece.misfit
        return piece

    def _add_delimited(
        self,
        reader: DelimitedRows,
        rows: dict[int, list[Any]],
        lines: dict[int, str],
        chunk: Chunk,
        count: int,
        skip: int,
    ) -> list[tuple[int, str]]:
        """Adds the rows among `lines`, and returns the lines that give none, with causes."""
        left = {n: line for n, line in lines.items() if line.strip() and line[:2] != "# "}
        found, timeless = reader.read(left)
        rows |= found
        left = {number: line for number, line in left.items() if number not in found}
        if left and (b'"' in chunk.data or b'"' in chunk.before):
            before, after = (
                split_lines(text.decode_narrow(b)) for b in (chunk.before, chunk.after)
            )
            around = [*enumerate(before[:-1], 1 - len(before)), *enumerate(after, count)]
            nearby = lines | {number: line for number, line in around if as_object(line) is None}
            for span, row in reader.spanning(nearby):
                if row and span.start in left:
                    rows[span.start] = row
                for number in span:
                    left.pop(number, None)
        head = -1 if chunk.before else skip + HEAD_LINES
        foot = count if chunk.after else max(*rows, -1, count - FOOT_LINES)
        left = {
            n: line for n, line in left.items() if not reader.is_harmless(line, n < head, n > foot)
        }
        rows |= {number: row for number, row in timeless.items() if number in left}
        return [(n, reader.cause(line)) for n, line in left.items() if n not in timeless]

    def _misfit(self) -> str | None:
        """What the first lines suggest is wrong between the spec and the file. Only a message."""
        spec, head = self._decoder.spec, self._head
        if "\0" in head[:1000]:
            return f"{self._path}: {_UNKNOWN_FORMAT}"
        guess, columns = guess_layout(head, spec.input.delimiter), spec.input.columns
        if objects := first_objects(head):
            return missing_field(objects, self._decoder, self._path)
        try:
            if not self._rows:
                self._wanted.positions(guess.names, f"{self._path}, line {guess.line}")
            elif columns and len(guess.names) != len(columns):
                return (
                    f"{self._path}, line {guess.line}: found {len(guess.names)} fields, and "
                    f"input.columns names {len(columns)}. Name every column, or set "
                    "input.delimiter."
                )
        except BeamDpError as error:
            return str(error)
        return None
