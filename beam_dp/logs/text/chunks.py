"""A text log as UTF-8 chunks of whole rows, whatever its compression and encoding."""

import bz2
import codecs
import contextlib
import dataclasses
import functools
import gzip
import itertools
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import pyarrow as pa

from beam_dp.errors import BeamDpError
from beam_dp.logs.text.header import delimiters
from beam_dp.logs.text.quoting import LongRow, Quoting, count_lines
from beam_dp.spec import limits, text
from beam_dp.storage.local import Storage

CHUNK_BYTES = 4 << 20
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b\x08": lambda file: gzip.GzipFile(fileobj=file),  # which allows zeros at the end
    # A row could begin with the letters. The last byte is the top of an offset, and is no text.
    rb"(?s)BZh\d(1AY&SY....[\x00-\x07\x80-\x87]|\x17rE8P\x90)": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
    rb"(?s)\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18...\x00": lambda file: pa.CompressedInputStream(
        pa.PythonFile(file, "r"), "zstd"
    ),
}
_DAMAGE = (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, pa.ArrowException)


@dataclasses.dataclass(frozen=True)
class Chunk:
    data: bytes
    lines_before: Callable[[], int]  # costly for a later part of a file, so only errors ask
    size: int  # of the file that it stands for
    is_first: bool  # in its file
    is_last: bool
    long_row: LongRow | None = None  # that it stands for, with no data


@dataclasses.dataclass(frozen=True)
class TextFile:
    path: str
    storage: Storage

    @contextlib.contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """The file, and its content after decompression."""
        with self.storage.open(self.path) as file:
            magic = file.read(16)
            file.seek(0)
            unpack = next((f for mark, f in _COMPRESSIONS.items() if re.match(mark, magic)), None)
            try:
                yield file, unpack(file) if unpack else file
            except _DAMAGE as error:
                raise BeamDpError(
                    f"{self.path}: the file is damaged or cut short ({error}). Fetch it again."
                ) from None

    def is_splittable(self) -> bool:
        """Whether a worker can start in the middle."""
        with self._open() as (file, content):
            return content is file and not _wide_encoding(content.read(limits.LINE_BYTES))

    def start(self, size: int) -> str:
        """About so many of the first bytes, whatever their lines are like."""
        with contextlib.closing(self.blocks(0, None, size)) as blocks:  # type: ignore[type-var]
            return next((text.decode_narrow(data) for data, _ in blocks), "")

    def first_bytes(self, most: int) -> tuple[str, bool]:
        """The text up to about so many bytes, and whether that is all of it."""
        data = bytearray()
        for block, _ in self.blocks(0, None, CHUNK_BYTES):
            data += block
            if len(data) > most:
                break
        return text.decode_narrow(bytes(data)), len(data) <= most

    def head(self) -> str:
        """The first lines."""
        start = self.start(limits.LINE_BYTES)
        is_cut = len(start.encode()) > limits.LINE_BYTES // 2
        return start[: max(start.rfind("\n"), start.rfind("\r")) + 1 or None] if is_cut else start

    def quoting(self) -> Quoting:
        """For any delimiter that the file may have, as it is split before its header is known."""
        return Quoting(delimiters(re.split("[\r\n]", self.start(64))[0], None))

    def blocks(self, start: int, stop: int | None, size: int) -> Iterator[tuple[bytes, int]]:
        """Raw blocks, and the position in the file after each."""
        with self._open() as (file, content):
            if start:
                file.seek(start)
            decoder, first = None, not start
            while block := content.read(size if stop is None else min(size, stop - file.tell())):
                # Only a file that is not wide is read in ranges.
                if first and stop is None and (codec := _wide_encoding(block)):
                    decoder = codecs.getincrementaldecoder(codec)("replace")
                first = False
                yield decoder.decode(block).encode() if decoder else block, file.tell()
            if decoder and decoder.getstate()[0]:
                raise UnicodeError("it ends within a character")

    def row_starts(self, apart: int) -> Iterator[int]:
        """Places where a row starts, at least so many bytes apart. It scans the whole file."""
        blocks = (block for block, _ in self.blocks(0, 1 << 62, min(apart, CHUNK_BYTES)))
        last = position = 0
        for rows in self.quoting().whole_rows(_ended(blocks), skip_long=True):
            if position - last >= apart:
                yield (last := position)
            position += rows.size if isinstance(rows, LongRow) else len(rows)

    def chunks(self, start: int, stop: int | None, skip_long: bool) -> Iterator[Chunk]:
        """A range must begin and end where a row starts, and the last has no `stop`."""
        earlier = functools.cache(lambda: self._lines_up_to(start))
        lines, done, position = 0, start, start

        def blocks() -> Iterator[bytes]:
            nonlocal position
            for block, position in self.blocks(start, stop, CHUNK_BYTES):  # noqa: B007
                yield block

        def lines_before(passed: int) -> int:
            return earlier() + passed

        found = self.quoting().whole_rows(_ended(blocks()), skip_long)
        for number, (rows, later) in enumerate(itertools.pairwise(itertools.chain(found, [b""]))):
            long_row = rows if isinstance(rows, LongRow) else None
            data = _as_utf8(rows) if isinstance(rows, bytes) else b""
            if long_row and not skip_long:
                raise BeamDpError(
                    f"{self.path}, line {lines_before(lines) + 1}: {too_long(long_row)}. To leave "
                    "bad rows out, set input.on_bad_rows: skip."
                )
            yield Chunk(
                data,
                functools.partial(lines_before, lines),
                size=position - done,
                is_first=number == start == 0,
                is_last=not later and stop is None,
                long_row=long_row,
            )
            lines, done = lines + (long_row.lines if long_row else count_lines(data)), position

    def _lines_up_to(self, start: int) -> int:
        blocks = self.blocks(0, start, CHUNK_BYTES) if start else ()
        return sum(count_lines(block) for block, _ in blocks)


def too_long(row: LongRow) -> str:
    if row.lines > 1:
        return (
            f"a quote holds {row.lines:,} lines and over {limits.LINE_BYTES:,} bytes. If they are "
            "rows, double the quote"
        )
    return (
        f"the line is over {limits.LINE_BYTES:,} bytes long. Check that this is a log with one "
        "row per line"
    )


def _wide_encoding(start: bytes) -> str | None:
    """Such a log has zero bytes. A row of Windows-1252 may begin with what looks like a mark."""
    return text.wide_encoding(start) if 0 in start or len(start) <= 2 else None


def _ended(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """With a line break at the end, and without the end-of-file mark of DOS."""
    for block, later in itertools.pairwise(itertools.chain(filter(None, blocks), [b""])):
        if not later and not (block := block.rstrip(b"\x1a")).endswith((b"\n", b"\r")):
            block += b"\n"
        yield block


def _as_utf8(data: bytes) -> bytes:
    return data if data.isascii() else text.decode_narrow(data).encode()
