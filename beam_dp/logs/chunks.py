"""A text log as UTF-8 chunks of whole lines, whatever its compression and encoding."""

import codecs
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import IO

import pyarrow as pa

from beam_dp.errors import BeamDpError
from beam_dp.spec import limits, text
from beam_dp.storage.local import Storage

CHUNK_BYTES = 4 << 20
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd"}
_UNREADABLE = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\xfd7zXZ": "compressed with xz",
}


@dataclasses.dataclass(frozen=True)
class Chunk:
    data: bytes
    lines_before: Callable[[], int]  # costly for a later part of a file, so only errors ask
    size: int  # of the file that it stands for


@dataclasses.dataclass(frozen=True)
class TextFile:
    path: str
    storage: Storage

    @contextlib.contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """The file, and its content after decompression."""
        with self.storage.open(self.path) as file:
            magic = file.read(8)
            file.seek(0)
            for mark, what in _UNREADABLE.items():
                if magic.startswith(mark):
                    raise BeamDpError(f"{self.path}: this is {what}. Unpack it, or save it as CSV.")
            codec = next(
                (name for mark, name in _COMPRESSIONS.items() if magic.startswith(mark)), None
            )
            try:
                yield (
                    file,
                    pa.CompressedInputStream(pa.PythonFile(file, "r"), codec) if codec else file,
                )
            except (OSError, UnicodeError, pa.ArrowException) as error:
                raise BeamDpError(
                    f"{self.path}: the file is damaged or cut short ({error}). Fetch it again."
                ) from None

    def is_splittable(self) -> bool:
        """Whether a worker can start in the middle: lines end in LF, and no field spans two."""
        with self._open() as (file, content):
            head = content.read(limits.LINE_BYTES)
        lines = head.split(b"\n")[:-1]
        spanning = any(line.count(b'"') % 2 for line in lines)
        return content is file and not text.wide_encoding(head) and bool(lines) and not spanning

    def head(self) -> str:
        """The first lines."""
        with contextlib.closing(self.chunks(size=limits.LINE_BYTES // 4)) as chunks:  # type: ignore[type-var]
            return next((chunk.data.decode() for chunk in chunks if chunk.data.strip()), "")

    def _blocks(self, start: int, stop: int | None, size: int) -> Iterator[tuple[bytes, int]]:
        """Raw blocks, and the position in the file after each. A range holds the lines that
        begin after `start`, up to and including the one that begins at `stop`."""
        with self._open() as (file, content):
            if start:
                file.seek(start)
                file.readline(limits.LINE_BYTES + 1)
            decoder, first = None, not start
            while block := content.read(
                size if stop is None else max(min(size, stop - file.tell()), 0)
            ):
                if first and (codec := text.wide_encoding(block)):
                    decoder = codecs.getincrementaldecoder(codec)()
                first = False
                yield decoder.decode(block).encode() if decoder else block, file.tell()
            if decoder:
                decoder.decode(b"", final=True)
            if stop is not None and file.tell() <= stop:
                yield file.readline(limits.LINE_BYTES + 1), file.tell()

    def chunks(
        self, start: int = 0, stop: int | None = None, size: int | None = None
    ) -> Iterator[Chunk]:
        earlier = functools.cache(lambda: self._lines_up_to(start))
        rest, lines, done = b"", 0, start

        def chunk(data: bytes, position: int) -> Chunk:
            before = lines
            return Chunk(_as_utf8(data), lambda: earlier() + before, position - done)

        position = start
        for block, position in self._blocks(start, stop, size or CHUNK_BYTES):
            data = rest + block
            if (at := _overlong_line(data)) is not None:
                raise BeamDpError(
                    f"{self.path}, line {earlier() + lines + _count_lines(data[:at]) + 1}: the "
                    f"line is over {limits.LINE_BYTES:,} bytes long. Check that this is a log "
                    "with one row per line."
                )
            cut = _last_row_end(data)
            data, rest = data[:cut], data[cut:]
            if data:
                yield chunk(data, position)
                lines, done = lines + _count_lines(data), position
        if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
            yield chunk(rest, position)

    def _lines_up_to(self, start: int) -> int:
        return (
            sum(block.count(b"\n") for block, _ in self._blocks(0, start, CHUNK_BYTES))
            if start
            else 0
        )


def _count_lines(data: bytes) -> int:
    return data.count(b"\n") or data.count(b"\r")


def _line_start(data: bytes, low: int, high: int) -> int:
    """The start of the last line that begins in (low, high], or 0."""
    return data.rfind(b"\n", low, high) + 1 or data.rfind(b"\r", low, min(high, len(data) - 1)) + 1


def _overlong_line(data: bytes) -> int | None:
    at = 0
    while at + limits.LINE_BYTES + 2 < len(data):
        after = _line_start(data, at, at + limits.LINE_BYTES + 2)
        if not after:
            return at
        at = after
    return None


def _last_row_end(data: bytes) -> int:
    """The last line end outside quotes. With a stray quote there is none, and any will do."""
    last = cut = _line_start(data, 0, len(data))
    quotes = data.count(b'"', 0, cut) if b'"' in data else 0
    while quotes % 2:
        before = _line_start(data, 0, data.rfind(b'"', 0, cut))
        if len(data) - before > limits.LINE_BYTES // 8:
            return last
        quotes, cut = quotes - data.count(b'"', before, cut), before
    return cut


def _as_utf8(data: bytes) -> bytes:
    return data if data.isascii() else text.decode_narrow(data).encode()
