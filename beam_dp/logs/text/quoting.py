"""Finds where rows end. A line break inside quotes does not end one.

A row spans lines if it is quoted as RFC 4180 says: every quote opens a field, closes one, or is
doubled. So whatever a field holds stays inside its row. Any other line is a row by itself, and so
a lone stray quote swallows nothing.

Whether a place is inside quotes depends on all that comes before it, so text is always scanned
from the start of a row.
"""

import collections
import dataclasses
import re
import tempfile
from collections.abc import Iterable, Iterator

import numpy as np

from beam_dp.spec import limits

_BREAK = re.compile(rb"\r{0,2}\n|\r")
_BYTE_ORDER_MARK = "\ufeff"  # which may stand before the first quote of a row


@dataclasses.dataclass(frozen=True)
class LongRow:
    """A row over the limit, which was passed over without being held in memory."""

    size: int
    lines: int


class Quoting:
    def __init__(self, delimiters: Iterable[str]) -> None:
        edge = re.escape("".join([*delimiters, _BYTE_ORDER_MARK, "\r\n"]).encode())
        opened = rb'(?<![^%b])"(?:[^"]++|"")*+' % edge
        self._fields = re.compile(rb'(?:[^"\r\n]++|%b"(?![^%b]))*+' % (opened, edge))
        self._unclosed = re.compile(opened + rb"\Z")

    def spans(self, data: bytes) -> list[tuple[int, int]]:
        """Where the rows of several lines start and end, less their last line break."""
        return self._scan(data, 0, len(data))[0]

    def _scan(self, data: bytes, low: int, high: int) -> tuple[list[tuple[int, int]], int]:
        """The spans among some whole lines, and the end of the last row that is complete."""
        spans, end = [], low
        for start in _lines_with_odd_quotes(data, low, high):
            if start >= end:
                at = self._fields.match(data, start, high).end()  # type: ignore[union-attr]
                if at == high or data[at] in b"\r\n":
                    spans.append((start, end := at))
                elif self._unclosed.match(data, at, high):
                    return spans, start
        return spans, high

    def whole_rows(self, blocks: Iterator[bytes], skip_long: bool) -> Iterator[bytes | LongRow]:
        """The blocks, cut anew at the ends of rows. The last must end with a line break.

        Without `skip_long`, a line over the limit is the last thing that is read.
        """
        stream, rest = _Stream(blocks), b""
        while (block := next(stream, b"")) or rest:
            data, end = rest + block, 0
            while (further := self._last_end(data, end)) > end:
                end = further
            if end:
                yield data[:end]
            rest = data[end:]
            if len(rest) > limits.LINE_BYTES or (rest and not block):
                stream.put_back([rest])
                rest = b""
                yield (row := self._unfinished_row(stream, skip_long))
                if isinstance(row, LongRow) and not skip_long:
                    return

    def _last_end(self, data: bytes, low: int) -> int:
        """The end of the last row that is complete within the limit's reach of `low`."""
        reach = low + limits.LINE_BYTES + 1
        feed = data.rfind(b"\n", low, reach)
        high = max(feed, data.rfind(b"\r", max(feed, low), reach)) + 1
        return self._scan(data, low, high)[1] if high else low

    def _unfinished_row(self, stream: "_Stream", skip_long: bool) -> bytes | LongRow:
        """Takes a row whose end is out of reach, or its first line if that has a stray quote."""
        line, size = b"", 0
        state: bytes | None = b""
        for block in stream:
            if found := _BREAK.search(block):
                stream.put_back([block[found.end() :]])
                block = block[: found.end()]
            line, size = (line + block)[: limits.LINE_BYTES + 3], size + len(block)
            is_long = len(line.rstrip(b"\r\n")) > limits.LINE_BYTES
            state = None if state is None else self._advance(state, block)[0]
            if found or (is_long and not skip_long):
                break
        if state and (skip_long or not is_long) and (rest := self._closing(stream, state)):
            return LongRow(size + rest.size, 1 + rest.lines)
        return LongRow(size, 1) if is_long else line

    def _closing(self, stream: "_Stream", state: bytes | None) -> LongRow | None:
        """Takes the rest of a row that is inside quotes. If it never closes, takes nothing."""
        taken, lines = tempfile.SpooledTemporaryFile(16 * limits.LINE_BYTES), 0  # noqa: SIM115
        while state is not None and (block := next(stream, b"")):
            state, end = self._advance(state, block)
            if end:
                stream.put_back([block[end:]])
                with taken:
                    return LongRow(taken.tell() + end, lines + count_lines(block[:end]))
            taken.write(block)
            lines += count_lines(block)

        def again() -> Iterator[bytes]:
            with taken:
                taken.seek(0)
                yield from iter(lambda: taken.read(limits.LINE_BYTES), b"")

        stream.put_back(again())
        return None

    def _advance(self, state: bytes, block: bytes) -> tuple[bytes | None, int]:
        """Follows a row through one more block, and gives its end there, or 0.

        The state is a short text that leaves a scan where the row so far has left it. It is None
        once the row has ended or has broken the rules.
        """
        data = state + block
        at = self._fields.match(data).end()  # type: ignore[union-attr]
        if at == len(data):
            return b'""' if data.endswith(b'"') else data[-1:], 0
        if found := _BREAK.match(data, at):
            return None, found.end() - len(state)
        return b'"' if self._unclosed.match(data, at) else None, 0


class _Stream(Iterator[bytes]):
    """Blocks, none of them empty, that can be put back."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._sources = collections.deque([blocks])

    def put_back(self, blocks: Iterable[bytes]) -> None:
        self._sources.appendleft(iter(blocks))

    def __next__(self) -> bytes:
        while self._sources:
            if block := next(filter(None, self._sources[0]), None):
                return block
            self._sources.popleft()
        raise StopIteration


def _lines_with_odd_quotes(data: bytes, low: int, high: int) -> list[int]:
    """Their starts. Only such a line can begin or end a row of several."""
    if data.find(b'"', low, high) < 0:
        return []
    codes = np.frombuffer(data, np.uint8)[low:high]
    breaks = codes[:-1] == ord("\n")
    if data.find(b"\r", low, high) >= 0:
        breaks |= codes[:-1] == ord("\r")
    starts = np.append(0, np.flatnonzero(breaks) + 1)
    quotes = np.add.reduceat((codes == ord('"')).view(np.uint8), starts, dtype=np.uint8)
    return list((starts[quotes % 2 == 1] + low).tolist())


def count_lines(data: bytes) -> int:
    codes = np.frombuffer(data, np.uint8)  # several times as quick as bytes.count
    return int(np.count_nonzero(codes == ord("\n")) or np.count_nonzero(codes == ord("\r")))
