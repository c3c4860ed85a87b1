"""Rows end where Python's own CSV writer ended them, however the text is cut into blocks."""

import csv
import io
import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_dp.logs.text.quoting import LongRow, Quoting
from beam_dp.spec import limits

LIMIT = 24
FIELDS = st.text('ab,; "\n\r', max_size=14)


def cut(text, size):
    """Where the pieces end, and the ranges of the rows that were too long."""
    blocks = (text[at : at + size] for at in range(0, len(text), size))
    position, ends, long = 0, [], []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "LINE_BYTES", LIMIT)
        for rows in Quoting(",; ").whole_rows(blocks, skip_long=True):
            if isinstance(rows, LongRow):
                long.append((position, trimmed(text, position + rows.size)))
            else:
                assert text.startswith(rows, position)
            ends.append(position := position + (getattr(rows, "size", 0) or len(rows)))
    assert position == len(text)
    return ends, long


def trimmed(text, end):
    return len(text[:end].rstrip(b"\r\n"))


@settings(max_examples=150)
@given(
    st.lists(st.lists(FIELDS, min_size=2, max_size=3)), st.sampled_from(",; "), st.integers(1, 99)
)
def test_rows_of_a_correct_writer_are_kept_whole_or_passed_over_whole(rows, delimiter, size):
    written = []
    for row in rows:
        csv.writer(out := io.StringIO(), delimiter=delimiter).writerow(row)
        written.append(out.getvalue().encode())
    text, edges = b"".join(written), [0, *itertools.accumulate(map(len, written))]
    true = [(start, end - 2) for start, end in itertools.pairwise(edges)]
    ends, long = cut(text, size)
    assert {trimmed(text, end) for end in ends} <= {end for _, end in true}
    assert long == [(start, end) for start, end in true if end - start > LIMIT]
    assert Quoting(",; ").spans(text) == [
        (start, end) for start, end in true if set(text[start:end]) & set(b"\r\n")
    ]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(['"', ',"', '",', "\n", "\n", "a", "a" * 9])), st.integers(1, 30))
def test_any_text_gives_the_same_rows_in_blocks_of_any_size(parts, size):
    text = "".join(parts).encode() + b"\n"

    def rows(size):
        ends, long = cut(text, size)
        pieces = [p for p in itertools.pairwise([0, *ends]) if p[0] not in dict(long)]
        spans = [(a + s, a + e) for a, b in pieces for s, e in Quoting(",; ").spans(text[a:b])]
        return long, spans

    assert rows(size) == rows(len(text))
