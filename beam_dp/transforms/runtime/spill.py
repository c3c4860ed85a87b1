"""Keeps the large messages of a job on disk, for a runner that holds every shuffle in memory.

While `spilling()` is on, this process encodes a large message as a reference into one temporary
file. So it suits only a runner whose workers are all in this process. The file has no name, only
its owner can read it, and it is gone when the process ends, however that happens.
"""

import contextlib
import os
import struct
import tempfile
import threading
from collections.abc import Iterator

from beam_dp.errors import BeamDpError

_IN_MEMORY = 4 << 20  # bytes of large messages, before any goes to disk
_LARGE = 1 << 10
_REFERENCE = struct.Struct("<QQ")


class _Area:
    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._lock = descriptor, threading.Lock()
        self._size, self._room = 0, _IN_MEMORY

    def put(self, data: bytes) -> bytes | None:
        with self._lock:
            if self._room >= len(data):
                self._room -= len(data)
                return None
            start, self._size = self._size, self._size + len(data)
        try:
            written = 0
            while written < len(data):
                written += os.pwrite(self._descriptor, memoryview(data)[written:], start + written)
        except OSError as error:
            raise BeamDpError(
                f"{tempfile.gettempdir()}: cannot keep the job's working data: {error.strerror}. "
                "Free some space there, or set TMPDIR to a larger disk."
            ) from None
        return _REFERENCE.pack(start, len(data))

    def get(self, reference: bytes) -> bytes:
        start, size = _REFERENCE.unpack(reference)
        data = b""
        while len(data) < size:
            data += os.pread(self._descriptor, size - len(data), start + len(data))
        return data


_areas: list[_Area] = []


@contextlib.contextmanager
def spilling() -> Iterator[None]:
    if _areas or not hasattr(os, "pwrite"):
        yield
        return
    with tempfile.TemporaryFile() as file:
        _areas.append(_Area(file.fileno()))
        try:
            yield
        finally:
            _areas.clear()


def put(data: bytes) -> bytes | None:
    """Where the data now is, or None if it is to stay in memory."""
    return _areas[0].put(data) if _areas and len(data) >= _LARGE else None


def get(reference: bytes) -> bytes:
    return _areas[0].get(reference)
