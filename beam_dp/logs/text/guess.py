"""Guesses a layout from a file's first rows, for drafts and messages. It reads no event."""

import dataclasses
from collections import Counter

from beam_dp.logs.text.fields import is_filler, split_fields, split_lines
from beam_dp.logs.text.header import HEADER_LINES, delimiters, header_names


@dataclasses.dataclass(frozen=True)
class Guess:
    delimiter: str
    names: list[str]
    line: int  # that has the names, from 1


def guess_layout(head: str, delimiter: str | None = None) -> Guess:
    """The first row as wide as most are, split as evenly as can be."""
    lines, options = split_lines(head)[:HEADER_LINES], []
    for mark in delimiters(lines[0], delimiter):
        split = ((number, *split_fields(line, mark)) for number, line in enumerate(lines, 1))
        rows = [
            (number, row)
            for number, row, unclosed in split
            if not (unclosed or is_filler(row) or row[0].startswith("#"))
        ]
        if rows:
            width, count = Counter(len(row) for _, row in rows[::-1]).most_common(1)[0]
            number, row = next((number, row) for number, row in rows if len(row) == width)
            evenness = (width > 1, count > 0.8 * len(rows), mark.strip(" ") != "", count)
            options.append((evenness, Guess(mark, header_names(row), number)))
    return max(options, key=lambda option: option[0], default=(0, Guess(",", [], 0)))[1]
