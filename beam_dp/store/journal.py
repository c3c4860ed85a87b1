"""The events that a stream has taken from its source, until their periods are committed. Secret.

A reader writes an entry before it acknowledges the messages in it. An entry's name says which
periods and offsets it holds, so that most questions need no more than a listing.
"""

import dataclasses
import secrets
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from beam_dp.errors import BeamDpError
from beam_dp.storage.local import Storage, join
from beam_dp.store import encoding

FOLDER = "journal"


@encoding.named("entry")
@dataclasses.dataclass(frozen=True, repr=False)
class Entry:
    rows: np.ndarray  # as for contribution bounding
    offsets: np.ndarray | None  # of each row's message, where the source numbers them
    notes: dict[str, int]


@encoding.named("label")
@dataclasses.dataclass(frozen=True)
class Label:
    first: int  # the periods of its rows, from `first` up to `stop`
    stop: int
    source: str
    partition: int  # -1 for a source that has none
    begin: int  # the offsets that it covers, from `begin` up to `end`
    end: int
    unique: str

    @property
    def name(self) -> str:
        return "_".join(map(str, dataclasses.astuple(self)))


@dataclasses.dataclass(frozen=True)
class Journal:
    state_folder: str
    storage: Storage

    def _path(self, label: Label) -> str:
        return join(self.state_folder, FOLDER, label.name)

    def append(
        self, entry: Entry, source: str, partition: int, begin: int, end: int, once: bool = False
    ) -> None:
        """With `once`, an entry for the same offsets that is already there stays the only one."""
        periods = entry.rows["period"]
        first, stop = (int(periods.min()), int(periods.max()) + 1) if len(periods) else (0, 0)
        sink = pa.BufferOutputStream()
        with pa.CompressedOutputStream(sink, "zstd") as packed:
            packed.write(encoding.encode(entry))
        unique = "once" if once else secrets.token_hex(8)
        path = self._path(Label(first, stop, source, partition, begin, end, unique))
        if not (once and self.storage.exists(path)):
            self.storage.write(path, bytes(sink.getvalue()))

    def labels(self) -> list[Label]:
        names = self.storage.list(join(self.state_folder, FOLDER))
        split = (name.split("_") for name in names if not name.startswith("."))
        return [
            Label(int(a), int(b), s, int(p), int(c), int(d), u) for a, b, s, p, c, d, u in split
        ]

    def read(self, label: Label) -> Entry | None:
        """None if it has been removed since the listing."""
        path = self._path(label)
        if (found := self.storage.read_version(path)) is None:
            return None
        try:
            entry: Entry = encoding.decode(pa.input_stream(pa.py_buffer(found[0]), "zstd").read())
        except (OSError, ValueError):
            raise BeamDpError(
                f"{path} is damaged. Restore it from a copy, or delete it and lose its events."
            ) from None
        return entry

    def remove(self, labels: Iterable[Label]) -> None:
        self.storage.remove(map(self._path, labels))
