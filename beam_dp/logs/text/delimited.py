"""Lines of delimited text to rows.

A line is split at the delimiter that gives it its columns and a readable time. Here a row that has
line breaks inside quotes counts as one line.
"""

import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence

import pyarrow as pa

from beam_dp.errors import BeamDpError
from beam_dp.logs import timestamps
from beam_dp.logs.columns import plain_name
from beam_dp.logs.rows import Decoder
from beam_dp.logs.text.fields import is_filler, is_spaced, split_fields
from beam_dp.logs.text.header import Layout, header_names
from beam_dp.logs.titles_and_footers import is_title_or_footer

Row = list[str]  # the wanted fields


@dataclasses.dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]
    positions: dict[str, int]
    numbered: bool = False  # whether rows begin with a name that the header lacks, as R writes
    ragged: bool = False  # whether any fields may be left out at the end

    @functools.cached_property
    def least(self) -> int:
        """Fields after the last wanted one may be left out, but not where spaces delimit."""
        if is_spaced(self.delimiter):
            return len(self.names)
        return min(max(*self.positions.values(), 1) + 1, len(self.names))

    def pick(self, fields: list[str]) -> Row | None:
        width = len(self.names)
        if self.numbered and (
            len(fields) != width or not re.fullmatch(r"[\w.]+", fields[0].strip())
        ):
            return None
        if self.ragged:
            fields = fields + [""] * (width - len(fields))
        if len(fields) < self.least or any(map(str.strip, fields[width:])):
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
        # With no header to fix the delimiter, text before the time can spell out another row.
        times = [self.dialects[0].positions[name] for name in decoder.spec.input.time]
        self.has_rivals = not layout.skip and len(self.dialects) > 1 and min(times, default=0) > 0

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

    def _may_be_by(self, dialect: Dialect, line: str) -> bool:
        """A ragged row fits any delimiter, and has no one time to tell by. So it goes by the first
        that gives it all its fields, or else by the first that it has."""
        if not dialect.ragged or len(self.dialects) == 1:
            return True
        full = (d for d in self.dialects if len(split_fields(line, d.delimiter)[0]) == len(d.names))
        return dialect is next(full, self._likely(line))

    def read(self, lines: Mapping[int, str]) -> tuple[dict[int, Row], dict[int, Row], set[int]]:
        """The lines that are rows, those that would be but for their time, and those in doubt."""
        rows: dict[int, Row] = {}
        timeless: dict[int, Row] = {}
        doubtful: set[int] = set()
        for dialect in [*self.dialects, *self._numbered]:
            found, may_rival = {}, self.has_rivals and not dialect.numbered
            for number, line in lines.items():
                if (number not in rows or may_rival) and self._may_be_by(dialect, line):
                    fields, unclosed = split_fields(line, dialect.delimiter)
                    row = None if unclosed else dialect.pick(fields)
                    if row and not self._is_mis_split(dialect, fields):
                        found[number] = row
            places = {name: i for i, name in enumerate(dialect.positions)}
            for number, timed in zip(found, self._has_time(list(found.values()), places)):
                if timed:
                    first = rows.setdefault(number, found[number])
                    if self._differ(first, found[number]):
                        doubtful.add(number)
                elif not dialect.numbered:
                    timeless.setdefault(number, found[number])
        timeless = {number: row for number, row in timeless.items() if number not in rows}
        return {n: row for n, row in rows.items() if n not in doubtful}, timeless, doubtful

    @staticmethod
    def _differ(one: Row, other: Row) -> bool:
        return one is not other and any(a.strip() != b.strip() for a, b in zip(one, other))

    def is_one_row(self, text: str) -> bool:
        """Whether the line breaks of a text are inside quoted fields, by one of our delimiters."""
        split = (split_fields(text, dialect.delimiter) for dialect in self.dialects)
        return any(not unclosed and "\n" in "".join(f) and f != [text] for f, unclosed in split)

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
        return not unclosed and is_title_or_footer(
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
