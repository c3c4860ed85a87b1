"""Reads chunks of lines. A line that is a JSON object is one row, and any other is delimited."""

import logging
import re
from typing import Any

from beam_dp.errors import BeamDpError, printable
from beam_dp.logs import records
from beam_dp.logs.pieces import Piece, make_piece
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import missing_field
from beam_dp.logs.text import shortcuts
from beam_dp.logs.text.chunks import Chunk, too_long
from beam_dp.logs.text.delimited import DelimitedRows
from beam_dp.logs.text.fields import split_lines
from beam_dp.logs.text.guess import guess_layout
from beam_dp.logs.text.header import HEADER_LINES, find_layout
from beam_dp.logs.text.quoting import Quoting
from beam_dp.logs.titles_and_footers import FOOT_LINES, HEAD_LINES

_UNKNOWN_FORMAT = (
    "this is in no format that beam-dp reads. Save it as CSV, JSON Lines or Parquet, or leave it "
    "out of the input."
)
_TWO_READINGS = "the line is a row by more than one delimiter. Set input.delimiter"
_QUOTED_ROWS = (
    "a quoted field holds lines that look like rows, and they were read as its text. If they are "
    "rows, double the quote"
)


def as_object(line: str) -> dict[str, Any] | None:
    return records.parse_object(line) if line.lstrip(" \t").startswith("{") else None


def first_objects(head: str, lines: int = HEADER_LINES) -> list[dict[str, Any]]:
    """The objects among the first lines, if they are the rule there."""
    filled = [line for line in split_lines(head)[:lines] if not _is_remark(line)]
    found = [record for line in filled if (record := as_object(line))]
    return found if 2 * len(found) > len(filled) else []


def _is_remark(line: str) -> bool:
    """Or blank. pandas writes `""` for a table with no columns."""
    return line.strip() in ("", '""') or line.lstrip().startswith(("#", "//"))


class LineReader:
    def __init__(self, path: str, head: str, quoting: Quoting, decoder: Decoder) -> None:
        self._path, self._head, self._quoting, self._decoder = path, head, quoting, decoder
        layout = find_layout(head, decoder.spec, decoder.wanted)
        self._skip, self._wanted = layout.skip, decoder.wanted
        self._rows = DelimitedRows(path, layout, decoder) if layout.names else None
        self._has_warned = False

    def read(self, chunk: Chunk) -> Piece:
        skip = self._skip if chunk.is_first else 0
        piece = None if chunk.long_row else self._at_once(chunk.data, skip)
        piece = piece or self._line_by_line(chunk, skip)
        piece.size = chunk.size
        return piece

    def _at_once(self, data: bytes, skip: int) -> Piece | None:
        columns = None if skip else shortcuts.read_json(data, self._decoder)
        if columns is None and self._rows:
            title = re.match(rb"(?:[^\r\n{]*(?>\r{0,2}\n|\r)){%d}" % skip, data)
            columns = title and shortcuts.read_delimited(
                data[title.end() :], self._rows.dialects, self._rows.has_rivals
            )
        decoded = columns and self._decoder.decode(columns, self._path)
        return make_piece(decoded, str) if decoded and not len(decoded.bad) else None

    def _lines(self, data: bytes) -> dict[int, str]:
        """By their numbers. A row with line breaks inside quotes is one, at its first line."""
        lines, done = [""], 0
        for start, end in self._quoting.spans(data):
            lines[-1:] = split_lines(lines[-1] + data[done:start].decode())
            own, done = split_lines(data[start:end].decode()), end
            if not self._rows or self._rows.is_one_row("\n".join(own)):
                own = ["\n".join(own), *[""] * (len(own) - 1)]
            lines[-1:] = own
        lines[-1:] = split_lines(lines[-1] + data[done:].decode())
        return dict(enumerate(lines if lines[-1] else lines[:-1]))

    def _place(self, chunk: Chunk, number: int) -> str:
        return f"{self._path}, line {chunk.lines_before() + number + 1}"

    def _warn(self, chunk: Chunk, number: int, cause: str) -> None:
        """Two stray quotes look just like one long field, and only the operator can tell."""
        if not self._has_warned:
            self._has_warned = True
            place = printable(self._place(chunk, number))
            logging.getLogger("beam_dp").warning("%s: %s.", place, cause)

    def _line_by_line(self, chunk: Chunk, skip: int) -> Piece:
        lines = self._lines(chunk.data)
        # A header may lack some of a wide table's columns.
        names = self._rows.names if self._rows else list(self._wanted.keys)
        rows: dict[int, list[Any]] = {}
        others: dict[int, str] = {}
        for number, line in lines.items():
            if (record := as_object(line)) is not None:
                picked = dict(zip(self._wanted.keys, records.pick(record, self._wanted)))
                rows[number] = [picked[name] for name in names]
            elif number >= skip:
                others[number] = line
        if self._rows:
            malformed = self._add_delimited(self._rows, rows, others, chunk, len(lines), skip)
        else:
            malformed = [(n, records.NOT_AN_OBJECT) for n, t in others.items() if not _is_remark(t)]
        if chunk.long_row:
            malformed = [(0, too_long(chunk.long_row))]
            if chunk.long_row.lines > 1:
                self._warn(chunk, 0, too_long(chunk.long_row))
        numbers = sorted(rows)
        columns = records.from_rows([rows[number] for number in numbers], names)
        piece = make_piece(
            self._decoder.decode(columns, self._path),
            lambda number: self._place(chunk, number),
            numbers,
            malformed,
        )
        notes = piece.decoded.notes
        if 2 * notes["bad_rows"] > notes["rows"] and not chunk.long_row:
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
        found, timeless, doubtful = reader.read(left)
        rows |= found
        spanning = [(n, line.split("\n")[1:]) for n, line in lines.items() if "\n" in line]
        inside = [(n, each.replace('"', "")) for n, later in spanning for each in later]
        if inside and not self._has_warned:
            like_rows = reader.read({i: line for i, (_, line) in enumerate(inside)})[0]
            # The last line of a row that begins with its long field looks like that row.
            if others := [i for i, row in like_rows.items() if row != found.get(inside[i][0])]:
                self._warn(chunk, inside[min(others)][0], _QUOTED_ROWS)
        left = {n: line for n, line in left.items() if n not in found and n not in doubtful}
        head = skip + HEAD_LINES if chunk.is_first else -1
        foot = max(*rows, -1, count - FOOT_LINES) if chunk.is_last else count
        left = {
            n: line for n, line in left.items() if not reader.is_harmless(line, n < head, n > foot)
        }
        rows |= {number: row for number, row in timeless.items() if number in left}
        causes = {n: reader.cause(line) for n, line in left.items() if n not in timeless}
        return sorted((causes | dict.fromkeys(doubtful, _TWO_READINGS)).items())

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
