"""The private signal v on disk. It is covered by the release's guarantee, and can be shared.

`_signal.json` describes the pre-filter and the noise. Each part holds a block of channels and
periods as rows of (channel, period, value).
"""

import dataclasses
import glob
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_dp import files
from beam_dp.errors import BeamDpError
from beam_dp.privacy.bounds import bounds_of
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.types import Spec
from beam_dp.storage.local import Storage, join
from beam_dp.store.release import ReleaseFolder

FORMAT_VERSION = 1
MANIFEST = "_signal.json"
_UNFILED = "_unfiled.json"  # in a stream's state: the periods with noise, some in no file yet
_PART = re.compile(r"signal-(\d+)-(\d+)-(\d+)\.parquet")


@dataclasses.dataclass(frozen=True)
class Origin:
    """The release that a signal belongs to."""

    release_id: str
    private: bool
    spec: Spec
    mechanism: str  # the one that the pre-filter was designed for
    prefilter: Prefilter

    def to_dict(self) -> dict[str, Any]:
        return {
            "release_id": self.release_id,
            "private": self.private,
            "spec": self.spec.to_public_dict(),
            "mechanism": self.mechanism,
            "prefilter": self.prefilter.to_dict(),
        }

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> "Origin":
        spec = Spec.from_dict(stored["spec"])
        prefilter = Prefilter.from_dict(stored["prefilter"], bounds_of(spec))
        return Origin(stored["release_id"], stored["private"], spec, stored["mechanism"], prefilter)


def manifest(origin: Origin) -> bytes:
    return files.to_json({"format_version": FORMAT_VERSION} | origin.to_dict())


def part(first_channel: int, first_period: int, values: np.ndarray) -> tuple[str, bytes]:
    """The name and the content of the file for a block of channels × periods."""
    channels, periods = values.shape
    table = pa.table(
        {
            "channel": np.repeat(np.arange(channels, dtype=np.int32) + first_channel, periods),
            "period": np.tile(np.arange(periods) + first_period, channels),
            "value": values.ravel(),
        }
    )
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, write_page_checksum=True, use_dictionary=["channel"])
    name = f"signal-{first_period:010d}-{first_period + periods:010d}-{first_channel:06d}.parquet"
    return name, bytes(sink.getvalue())


def append(folder: ReleaseFolder, origin: Origin, parts: Mapping[str, bytes]) -> None:
    if not folder.has(MANIFEST):
        folder.write(MANIFEST, manifest(origin))
    for name, data in parts.items():
        folder.write_once(name, data)


def note_unfiled(folder: ReleaseFolder, periods: int) -> None:
    folder.write(_UNFILED, files.to_json({"format_version": FORMAT_VERSION, "periods": periods}))


def goes_beyond(folder: ReleaseFolder, filed: int, noised: int) -> bool:
    """Whether the signal is longer than a state says, which has so many periods in files, and so
    many with noise."""
    if folder.storage.match(join(glob.escape(folder.path), f"signal-{filed:010d}-*")):
        return True
    if not folder.has(_UNFILED):
        return False
    path = join(folder.path, _UNFILED)
    note = files.from_json(folder.storage.read(path), path, "signal's note", FORMAT_VERSION)
    return bool(note["periods"] > noised)


def read_origin(folder: str, storage: Storage) -> Origin:
    path = join(folder, MANIFEST)
    if not storage.exists(path):
        raise BeamDpError(
            f"{folder} holds no saved signal. Name the folder given to --save-signal, or the "
            "folder `signal` in a scheduled job's state."
        )
    stored = files.from_json(storage.read(path), path, "signal manifest", FORMAT_VERSION)
    try:
        return Origin.from_dict(stored)
    except (KeyError, TypeError, IndexError, BeamDpError) as error:
        raise BeamDpError(
            f"{path}: the file is damaged ({error}). Restore it from a copy."
        ) from None


def read_values(
    folder: str, storage: Storage, channels: int, first: int = 0, stop: int | None = None
) -> np.ndarray:
    """Channels × periods, from period `first` up to `stop` or the last one that is complete."""
    parts = {n: (int(m[1]), int(m[2])) for n in storage.list(folder) if (m := _PART.fullmatch(n))}
    end = max((high for _, high in parts.values()), default=0) if stop is None else stop
    values, present = (
        np.zeros((channels, end - first), np.int64),
        np.zeros((channels, end - first), bool),
    )
    for name, (low, high) in parts.items():
        if high > first and low < end:
            try:
                data = pa.BufferReader(storage.read(join(folder, name)))
                table = pq.ParquetFile(data, page_checksum_verification=True).read()
                channel, period, value = (column.to_numpy() for column in table.columns)
                inside = (period >= first) & (period < end)
                cells = channel[inside], period[inside] - first
                values[cells], present[cells] = value[inside], True
            except (OSError, ValueError, IndexError) as error:
                path = join(folder, name)
                raise BeamDpError(f"{path} is damaged ({error}). Restore it from a copy.") from None
    complete = np.asarray(present.all(axis=0))
    usable = int(complete.sum())
    if not complete[:usable].all() or (stop is not None and usable < stop - first) or not usable:
        raise BeamDpError(
            f"{folder}: parts of the saved signal are missing. Restore them from a copy."
        )
    return values[:, :usable]
