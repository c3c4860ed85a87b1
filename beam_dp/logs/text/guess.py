"""Guesses a layout from a file's first rows, for drafts and messages. It reads no event."""

import dataclasses
from collections import Counter

from beam_dp.logs.format import SAMPLE_ROWS, Sample
from beam_dp.logs.text.fields import is_filler, split_fields, split_lines
from beam_dp.logs.text.header import HEADER_LINES, delimiters, header_names
from beam_dp.logs.text.quoting import Quoting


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
            is_hard, split_up = mark.strip(" ") != "", sum(len(row) > 1 for _, row in rows)
            is_even = (split_up if is_hard else count) >= 0.7 * len(rows)  # rows may be cut short
            evenness = (width > 1, is_even, is_hard, count)
            options.append((evenness, Guess(mark, header_names(row), number)))
    return max(options, key=lambda option: option[0], default=(0, Guess(",", [], 0)))[1]


def sample_of(head: str, quoting: Quoting) -> Sample:
    data, parts, done = head.encode(), [], 0
    for start, end in quoting.spans(data):  # the lines inside a field are no rows
        parts += [data[done:start], b" ".join(data[start:end].splitlines())]
        done = end
    head = b"".join([*parts, data[done:]]).decode()
    mark = guess_layout(head).delimiter
    split = (split_fields(line, mark) for line in split_lines(head)[:SAMPLE_ROWS])
    grid = [row for row, unclosed in split if not (unclosed or is_filler(row))]
    commented = [row for row in grid[:HEADER_LINES] if row[0].startswith("#")]
    sample = Sample.of_grid([row for row in grid if not row[0].startswith("#")])
    if "columns" in sample.keys and commented and len(commented[-1]) == len(sample.names):
        return Sample(header_names(commented[-1]), sample.rows)
    longer = [
        row
        for row in sample.rows
        if len(row) == len(sample.names) + 1 and row[0].strip() and row[-1].strip()
    ]
    if 2 * len(longer) > len(sample.rows):  # they begin with row names
        return Sample(sample.names, [row[1:] for row in longer])
    return sample
