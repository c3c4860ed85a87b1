"""Delimited text: commas, tabs, semicolons, bars or runs of spaces.

Arrow reads a chunk if it is regular. A chunk with anything odd in it is read again row by row,
which sorts harmless lines from bad ones and knows their line numbers.
"""

import csv
import dataclasses
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.csv

from beam_dp.errors import BeamDpError
from beam_dp.logs.chunks import Chunk
from beam_dp.logs.columns import find_columns, plain_name, wanted_columns
from beam_dp.logs.pieces import Piece, make_piece
from beam_dp.logs.rows import Decoded, Decoder
from beam_dp.spec import limits
from beam_dp.spec.types import DELIMITERS, Spec

_SAMPLE_LINES = 100
_GAPS = "  "  # aligned columns whose fields may hold single spaces
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_LONGEST_ROW_LINES = 1000

csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))


def split_lines(text: str) -> list[str]:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def split_rows(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str] | None]]:
    """Each row's first line, from 0, and its fields; None if a quote is not closed."""
    number = 0
    while number < len(lines):
        line, used = lines[number], 1
        if '"' not in line or line.startswith("#"):
            fields: list[str] | None = _split_plain(line, delimiter)
        else:
            fields, used = _split_quoted(lines[number : number + _LONGEST_ROW_LINES], delimiter)
        yield number, fields
        number += used


def _split_plain(line: str, delimiter: str) -> list[str]:
    if delimiter == _GAPS:
        return re.split(r"\s{2,}|\t", line.strip())
    return line.split() if delimiter == " " else line.split(delimiter)


def _split_quoted(lines: Sequence[str], delimiter: str) -> tuple[list[str] | None, int]:
    mark = delimiter[0]
    after_quote = re.compile(rf'" +(?={re.escape(mark)}|$)')
    tidy = (line.strip() if mark == " " else after_quote.sub('"', line) for line in lines)
    reader = csv.reader(
        (line + "\n" for line in tidy), delimiter=mark, skipinitialspace=True, strict=True
    )
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return None, 1


def _is_filler(fields: list[str]) -> bool:
    """Blank, or Excel's note of the separator."""
    return not any(map(str.strip, fields)) or (
        len(fields) <= 2 and fields[0].lower().startswith("sep=")
    )


def _header_names(fields: list[str]) -> list[str]:
    names = [field.strip() for field in fields]
    names[0] = names[0].removeprefix("#").strip() or names[0]
    return names


@dataclasses.dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str]
    skip: int  # lines up to and including the header


def sample_rows(head: str, delimiter: str | None) -> dict[str, list[tuple[int, list[str]]]]:
    """The first rows, as each delimiter in question would split them."""
    lines = split_lines(head)[:_SAMPLE_LINES]
    declared = _SEP_LINE.fullmatch(lines[0].strip(" "))
    choices = [*DELIMITERS.values()]
    if delimiter or declared:
        choices = [DELIMITERS[delimiter] if delimiter else declared[1]]  # type: ignore[index]
    return {
        mark: [
            (number, row) for number, row in split_rows(lines, mark) if row and not _is_filler(row)
        ]
        for mark in choices + [_GAPS] * (" " in choices)
    }


def guess_layout(head: str, delimiter: str | None = None) -> Layout:
    """With no names to look for: the first row as wide as most are, split as evenly as can be."""
    options = []
    for mark, rows in sample_rows(head, delimiter).items():
        rows = [(number, row) for number, row in rows if not row[0].startswith("#")]
        if rows:
            width, count = Counter(len(row) for _, row in rows[::-1]).most_common(1)[0]
            number, row = next((number, row) for number, row in rows if len(row) == width)
            evenness = (width > 1, count > 0.8 * len(rows), mark.strip(" ") != "", count)
            options.append((evenness, Layout(mark, _header_names(row), number + 1)))
    return max(options, key=lambda option: option[0], default=(0, Layout(",", [], 0)))[1]


def find_layout(head: str, spec: Spec, path: str) -> Layout | None:
    """The delimiter and the header. None if the file has no rows."""
    samples, columns = sample_rows(head, spec.input.delimiter), spec.input.columns
    wanted, options = set(map(plain_name, wanted_columns(spec))), []
    for mark, rows in samples.items():
        if columns:
            options.append(
                (sum(len(row) == len(columns) for _, row in rows), Layout(mark, list(columns), 0))
            )
            continue
        for number, row in rows:
            if wanted <= set(map(plain_name, _header_names(row))):
                fitting = sum(len(other) == len(row) for _, other in rows)
                options.append((fitting, Layout(mark, _header_names(row), number + 1)))
                break
    fitting, layout = max(options, key=lambda option: option[0], default=(0, None))
    if fitting:
        return layout
    guess = guess_layout(head, spec.input.delimiter)
    if columns and guess.names:
        raise BeamDpError(
            f"{path}, line {guess.skip}: found {len(guess.names)} fields, and input.columns names "
            f"{len(columns)}. Name every column, or set input.delimiter."
        )
    return guess if guess.names else None


class DelimitedReader:
    def __init__(self, path: str, layout: Layout, decoder: Decoder) -> None:
        self._path, self._layout, self._decoder = path, layout, decoder
        place = f"{path}, line {layout.skip}" if layout.skip else f"{path} (by input.columns)"
        self._positions = find_columns(decoder.spec, layout.names, place)
        self._header = [plain_name(name) for name in layout.names]

    def read(self, chunk: Chunk, is_first: bool) -> Piece:
        skip = self._layout.skip if is_first else 0
        table = self._read_regular(chunk.data, skip)
        if table is not None:
            columns = {name: table[str(i)].combine_chunks() for name, i in self._positions.items()}
            decoded = self._decoder.decode(columns, self._path)
            if not len(decoded.bad):
                return make_piece(decoded, str)
        return self._read_row_by_row(chunk, skip)

    def _read_regular(self, data: bytes, skip: int) -> pa.Table | None:
        mark = self._layout.delimiter
        for _ in range(skip):
            data = data.partition(b"\n" if b"\n" in data else b"\r")[2]
        quoted = b'"' in data
        if mark == _GAPS or (b"#" in data and (data.startswith(b"# ") or b"\n# " in data)):
            return None
        if quoted and (mark == " " or b' "' in data):
            return None
        if mark == " " and (b"  " in data or b"\t" in data or b"\n " in data or data[:1] == b" "):
            data = re.sub(rb"(?m)^ | (?=\r?$)", b"", re.sub(rb"[ \t]+", b" ", data))
        used = {str(i): pa.string() for i in self._positions.values()}
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=len(data) + 1,
                    column_names=[str(i) for i in range(len(self._header))],
                ),
                pyarrow.csv.ParseOptions(delimiter=mark),
                pyarrow.csv.ConvertOptions(
                    column_types=used, include_columns=list(used), check_utf8=False
                ),
            )
        except (pa.ArrowInvalid, ValueError):
            return None
        # Arrow lets a quote that is never closed swallow the rows after it.
        if quoted and (table.num_rows != data.strip().count(b"\n") + 1 or data.count(b'"') % 2):
            return None
        return table

    def _read_row_by_row(self, chunk: Chunk, skip: int) -> Piece:
        lines, width = split_lines(chunk.data.decode()), len(self._header)
        least = len(self._layout.names) - (self._layout.names[-1] == "")
        rows, numbers, malformed = [], [], []
        for number, fields in split_rows(lines[skip:], self._layout.delimiter):
            number += skip
            if fields is None:
                malformed.append((number, "a quote is not closed. Close it, or double it"))
            elif lines[number].startswith("# "):
                continue
            elif len(fields) >= least and not any(map(str.strip, fields[width:])):
                rows.append(fields)
                numbers.append(number)
            elif not self._is_harmless(fields):
                cause = f"found {len(fields)} fields, not {width}. Mend the row, or quote fields"
                malformed.append((number, cause))

        def decode() -> Decoded:
            columns = {
                n: pa.array([row[i] for row in rows], pa.string())
                for n, i in self._positions.items()
            }
            return self._decoder.decode(columns, self._path)

        decoded = decode()
        if harmless := {row for row in decoded.bad.tolist() if self._is_harmless(rows[row])}:
            rows = [fields for row, fields in enumerate(rows) if row not in harmless]
            numbers = [number for row, number in enumerate(numbers) if row not in harmless]
            decoded = decode()
        return make_piece(
            decoded,
            lambda n: f"{self._path}, line {chunk.lines_before() + n + 1}",
            numbers,
            malformed,
        )

    def _is_harmless(self, fields: list[str]) -> bool:
        """For a line that is no event: whether it is blank, a comment or the header again."""
        if _is_filler(fields) or fields[0].lstrip().startswith("#"):
            return True
        names = [plain_name(field) for field in fields]
        if names != self._header and sorted(names) == sorted(self._header):
            raise BeamDpError(
                f"{self._path}: a header in the file has the columns in another order "
                f"({', '.join(fields)}). Pass the parts as separate files."
            )
        return names == self._header
