"""Lines of delimited text to rows.

A line is split at the first of the layout's delimiters that gives it its columns and a readable
time. A row may also span lines inside quotes, but never over a line that is a row, or could begin
one. So a stray quote swallows nobody else's row.
"""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa

from beam_dp.errors import BeamDpError
from beam_dp.logs import timestamps
from beam_dp.logs.columns import plain_name
from beam_dp.logs.furniture import is_furniture
from beam_dp.logs.rows import Decoder
from beam_dp.logs.text.fields import is_filler, is_spaced, split_fields
from beam_dp.logs.text.header import Layout, header_names
from beam_dp.spec import limits

Row = list[str]  # the wanted fields


@dataclasses.dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]
    positions: dict[str, int]
    numbered: bool = False  # whether rows begin with a name that the header lacks, as R writes
    ragged: bool = False  # whether any fields may be left out at the end

    def pick(self, fields: list[str]) -> Row | None:
        """Fields after the last wanted one may be left out, but not where spaces delimit."""
        width = len(self.names)
        least = width if is_spaced(self.delimiter) else max(*self.positions.values(), 1) + 1
        if self.numbered and (
            len(fields) != width or not re.fullmatch(r"[\w.]+", fields[0].strip())
        ):
            return None
        if self.ragged:
            fields = fields + [""] * (width - len(fields))
        if len(fields) < min(least, width) or any(map(str.strip, fields[width:])):
            return None
        return [fields[i] for i in self.positions.values()]


class DelimitedRows:
    def __init__(self, path: str, layout: Layout, decoder: Decoder) -> None:
        self._path, self._decoder = path, decoder
        place = f"{path}, line {layout.skip}" if layout.skip else f"{path} (by input.columns)"
        self.dialects = [
            Dialect(
                mark,
                names,
                decoder.wanted.positions(names, place),
                ragged=not decoder.spec.input.time,
            )
            for mark, names in layout.names.items()
        ]
        self._numbered = [
            Dialect(d.delimiter, ["", *d.names], {n: at + 1 for n, at in d.positions.items()}, True)
            for d in self.dialects
            if layout.skip
        ]
        self.names = list(self.dialects[0].positions)
        self.dialects = [each for each in self.dialects if list(each.positions) == self.names]
        self._numbered = [each for each in self._numbered if list(each.positions) == self.names]
        self._others = [d.delimiter for d in self.dialects if not is_spaced(d.delimiter)]

    def _has_time(self, rows: Sequence[Sequence[str]], positions: Mapping[str, int]) -> list[bool]:
        if not self._decoder.spec.input.time:
            return [True] * len(rows)
        columns = {
            name: pa.array([row[positions[name]] for row in rows], pa.string())
            for name in self._decoder.spec.input.time
        }
        return list(self._decoder.times(columns) != timestamps.BAD)

    def _is_mis_split(self, dialect: Dialect, fields: list[str]) -> bool:
        """`2024-01-01 08:00,a,x` has a field too many. It is no row with the sensor `08:00,a,x`."""
        sensor, places = self._decoder.spec.input.sensor, dialect.positions
        if not is_spaced(dialect.delimiter):
            return False
        name = "/".join(fields[places[part]] for part in sensor if part in places)
        return any(mark in name for mark in self._others) and not self._decoder.knows(name)

    def read(self, lines: Mapping[int, str]) -> tuple[dict[int, Row], dict[int, Row]]:
        """The lines that are rows, and those that would be but for their time."""
        rows: dict[int, Row] = {}
        timeless: dict[int, Row] = {}
        for dialect in [*self.dialects, *self._numbered]:
            found = {}
            for number, line in lines.items():
                if number not in rows:
                    fields, unclosed = split_fields(line, dialect.delimiter)
                    row = None if unclosed else dialect.pick(fields)
                    if row and not self._is_mis_split(dialect, fields):
                        found[number] = row
            places = {name: i for i, name in enumerate(dialect.positions)}
            for number, timed in zip(found, self._has_time(list(found.values()), places)):
                if timed or not dialect.numbered:
                    (rows if timed else timeless).setdefault(number, found[number])
        return rows, {number: row for number, row in timeless.items() if number not in rows}

    def _openers(self, lines: Mapping[int, str]) -> dict[int, Dialect]:
        """The lines that end inside quotes, and could begin a row."""
        openers: dict[int, Dialect] = {}
        for dialect in self.dialects:
            times = [dialect.positions[name] for name in self._decoder.spec.input.time]
            dated = {}
            for number, line in lines.items():
                fields, unclosed = split_fields(line, dialect.delimiter)
                if unclosed and len(fields) <= len(dialect.names) and len(fields) - 1 not in times:
                    if max(times, default=0) < len(fields):
                        dated[number] = fields
                    else:
                        openers.setdefault(number, dialect)
            for number, timed in zip(dated, self._has_time([*dated.values()], dialect.positions)):
                if timed:
                    openers.setdefault(number, dialect)
        return openers

    def spanning(self, lines: Mapping[int, str]) -> Iterator[tuple[range, Row | None]]:
        """The rows that span some of these consecutive lines. One that its last line already
        gives, with the same fields, comes as None. JSON rows must be absent from `lines`."""
        plain = {n: line for n, line in lines.items() if not line.startswith("# ")}
        rows, _ = self.read(plain)
        openers = self._openers({n: t for n, t in plain.items() if n not in rows and '"' in t})
        for first, dialect in openers.items():
            parts, size, last = [lines[first]], len(lines[first]), first + 1
            while last in lines and last not in openers:
                parts.append(lines[last])
                if (size := size + len(lines[last]) + 2) > limits.SPANNING_ROW:
                    break
                if '"' in lines[last]:
                    fields, unclosed = split_fields("\n".join(parts), dialect.delimiter)
                    if not unclosed:
                        row = dialect.pick(fields)
                        if row and last not in rows:
                            yield range(first, last + 1), row
                        elif row and row == rows[last]:
                            yield range(first, last), None
                        break
                if last in rows:
                    break
                last += 1

    def is_harmless(self, line: str, at_head: bool, at_foot: bool) -> bool:
        """For a line that is no row: whether it is blank, a comment, the header again, or a part
        of the table that holds no events."""
        for dialect in self.dialects:
            fields = split_fields(line, dialect.delimiter)[0]
            names, header = (
                list(map(plain_name, each)) for each in (header_names(fields), dialect.names)
            )
            if is_filler(fields) or fields[0].lstrip().startswith("#") or names == header:
                return True
            if sorted(names) == sorted(header):
                raise BeamDpError(
                    f"{self._path}: a header in the file has the columns in another order "
                    f"({', '.join(fields)}). Pass the parts as separate files."
                )
        dialect = self._likely(line)
        fields, unclosed = split_fields(line, dialect.delimiter)
        return not unclosed and is_furniture(
            fields, dialect.positions, self._decoder, at_head, at_foot
        )

    def _likely(self, line: str) -> Dialect:
        return next((d for d in self.dialects if d.delimiter in line), self.dialects[0])

    def cause(self, line: str) -> str:
        """Why a line has not even the shape of a row."""
        dialect = self._likely(line)
        fields, unclosed = split_fields(line, dialect.delimiter)
        if unclosed:
            return "a quote is not closed. Close it, or double it"
        return (
            f"found {len(fields)} fields, not {len(dialect.names)}. Mend the row, or quote fields"
        )
