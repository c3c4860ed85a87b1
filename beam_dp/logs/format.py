"""What a log format is."""

import dataclasses
from collections.abc import Callable, Iterator

from beam_dp.logs.pieces import Task
from beam_dp.logs.rows import Decoder
from beam_dp.storage.local import Storage

SIGNATURE_BYTES = 16


@dataclasses.dataclass(frozen=True)
class Split:
    """A part of a file that one worker reads. The format gives `start` and `stop` their unit."""

    path: str
    size: int  # of the whole file
    start: int = 0
    stop: int | None = None


@dataclasses.dataclass(frozen=True)
class Format:
    """A reader must give the same events however the file is split."""

    recognises: Callable[[bytes], bool]  # from a file's first `SIGNATURE_BYTES`
    split: Callable[[Split, Storage, int], list[Split]]  # a whole file, into parts of so many bytes
    read: Callable[[Split, Decoder, Storage], Iterator[Task]]
