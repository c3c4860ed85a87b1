"""The layout of delimited text, from the spec and the header alone. No row has a vote."""

import dataclasses
import re

from beam_dp.logs.columns import Wanted
from beam_dp.logs.text.fields import GAPS, split_fields, split_lines
from beam_dp.spec.types import DELIMITERS, Spec

HEADER_LINES = 100  # the header must be among so many first lines
_SEP_LINE = re.compile(r'"?sep=([^"\w])"?[,;\t]*', re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Layout:
    names: dict[str, list[str]]  # the columns, for each delimiter that a row may use, in order
    skip: int = 0  # the lines up to and including the header


def header_names(fields: list[str]) -> list[str]:
    """A column with no name is called by its number."""
    names = [field.strip() for field in fields]
    names[0] = names[0].removeprefix("#").strip() or names[0]
    return [name or f"column{number}" for number, name in enumerate(names, 1)]


def delimiters(first_line: str, named: str | None) -> list[str]:
    """The one that the spec names, or else all that we know, and last the one in `sep=`."""
    choices = [DELIMITERS[named]] if named else [*DELIMITERS.values()]
    choices += [GAPS] * (" " in choices)
    declared = None if named else _SEP_LINE.fullmatch(first_line.strip(" "))
    return list(dict.fromkeys([*choices, declared[1]])) if declared else choices


def find_layout(head: str, spec: Spec, wanted: Wanted) -> Layout:
    """The header is the first line with all the columns that the spec names. There may be none."""
    lines = split_lines(head)[:HEADER_LINES]
    choices = delimiters(lines[0], spec.input.delimiter)
    if spec.input.columns:
        return Layout({mark: list(spec.input.columns) for mark in choices})
    for number, line in enumerate(lines, 1):
        if not line.lstrip(" \t").startswith("{"):
            readings = {mark: header_names(split_fields(line, mark)[0]) for mark in choices}
            found = {m: n for m, n in readings.items() if wanted.are_among(n)}
            if found:
                return Layout(found, number)
    return Layout({})
