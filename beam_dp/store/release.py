"""A release on disk: Parquet parts, and `_release.json`, which is written last.

A one-off release is first written to a staging folder that readers ignore. Staging the manifest
commits it. From then on any attempt, or a later run, only moves those same bytes into place.
"""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_dp import files
from beam_dp.errors import BeamDpError, listing
from beam_dp.spec.clock import Clock, format_instant
from beam_dp.storage.local import Storage, is_remote, join
from beam_dp.store.layout import PERIODS_KEY

FORMAT_VERSION = 1
MANIFEST = "_release.json"
COMMIT_REFUSED = (
    "rows are missing, or another job wrote here at the same time. This job published nothing "
    "here. Give each job a folder of its own."
)
_STAGING = "_staging-"
_ROWS_PER_PART = 1 << 21
_BULK_ROWS, _BULK_PERIODS = 1 << 18, 1 << 12


def periods_per_part(outputs: int) -> int:
    return max(_ROWS_PER_PART // outputs, 1)


@dataclasses.dataclass(frozen=True)
class FileSizes:
    """Where one file of a stream ends and the next begins. It never depends on the events."""

    outputs: int
    periods: int | None  # of the whole release
    size: int  # periods per file
    backlog: int  # the periods that were over when the job began; they go into large files

    @property
    def bulk(self) -> int:
        return max(min(_BULK_ROWS // self.outputs, _BULK_PERIODS), 1)

    def end(self, first: int) -> int:
        stop = max(first + self.size, min(first + self.bulk, self.backlog))
        return min(stop, self.periods or stop)


def complete_files(first: int, stop: int, sizes: FileSizes | None) -> Iterator[tuple[int, int]]:
    """The periods of each file from `first` on that ends by `stop`. With no `sizes`, there is one
    file for all."""
    while first < (end := sizes.end(first) if sizes else stop) <= stop:
        yield first, end
        first = end


def part_name(first_period: int) -> str:
    return f"part-{first_period:010d}.parquet"


def is_part(name: str) -> bool:
    return name.startswith("part-")


def part_start(name: str) -> int:
    return int(name.removeprefix("part-").removesuffix(".parquet"))


def manifest_bytes(description: dict[str, Any], clock: Clock, periods: int) -> bytes:
    """`_release.json` for a release whose first `periods` periods are published."""
    return files.to_json(
        description | {"periods": periods, "published_until": clock.label(periods)}
    )


def to_parquet(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, use_dictionary=["output", "stderr"])
    return bytes(sink.getvalue())


def time_as_text(time: int) -> str:
    return format_instant(time).replace("+00:00", "Z")


def to_message(time: int, output: str, *figures: float | None) -> bytes:
    """One row as JSON."""
    named = dict(zip(("value", "stderr", "coverage"), figures))
    return json.dumps({"time": time_as_text(time), "output": output} | named).encode()


def to_messages(parquet: bytes) -> Iterator[bytes]:
    table = pq.read_table(pa.BufferReader(parquet))
    columns = [table["time"].cast(pa.int64()), *table.columns[1:]]
    return (to_message(*row) for row in zip(*(column.to_pylist() for column in columns)))


@dataclasses.dataclass(frozen=True)
class ReleaseFolder:
    path: str
    storage: Storage

    def manifest(self) -> dict[str, Any] | None:
        path = join(self.path, MANIFEST)
        if not self.storage.exists(path):
            return None
        return files.from_json(self.storage.read(path), path, "release manifest", FORMAT_VERSION)

    def has(self, name: str) -> bool:
        return self.storage.exists(join(self.path, name))

    def periods_in(self, name: str, outputs: int) -> int:
        with self.storage.open(join(self.path, name)) as file:
            about = pq.read_metadata(file)
        return int((about.metadata or {}).get(PERIODS_KEY, about.num_rows // outputs))

    def write(self, name: str, data: bytes) -> None:
        self.storage.write(join(self.path, name), data)

    def write_manifest(self, data: bytes) -> None:
        """For a release that goes on, whose manifest readers must not get from a cache."""
        self.storage.write_uncached(join(self.path, MANIFEST), data)

    def write_once(self, name: str, data: bytes) -> None:
        """Nothing that readers may have seen is ever replaced."""
        if not self.has(name):
            self.write(name, data)

    def _staged(self) -> set[str]:
        return {n.split("/")[0] for n in self.storage.list(self.path) if n.startswith(_STAGING)}

    def _visible(self) -> list[str]:
        return [n for n in self.storage.list(self.path) if not n.startswith((_STAGING, "."))]

    def finish_interrupted(self) -> bool:
        """Completes a release that was committed when its job died. Says if there was one."""
        committed = sorted(name for name in self._staged() if self.has(join(name, MANIFEST)))
        if committed and not self.has(MANIFEST):
            self._move_into_place(committed[0])
            return True
        return False

    def require_empty(self) -> None:
        """Refuses a folder with anything published or committed in it. It changes nothing."""
        present = self._visible()
        if MANIFEST not in present and any(self.has(join(n, MANIFEST)) for n in self._staged()):
            raise BeamDpError(
                f"{self.path} holds a release that was committed when its job died. `beam-dp run` "
                "with this --output completes it, at no privacy cost."
            )
        if MANIFEST in present:
            raise BeamDpError(
                f"{self.path} already holds a release. Running again would publish a second noisy "
                "copy and spend privacy again. Keep it, or choose a new folder for other data."
            )
        if present:
            raise BeamDpError(
                f"{self.path} is not empty ({listing(present, 3)}). Choose a new folder."
            )
        if not is_remote(self.path):
            files.require_writable_folder(self.path)

    def clear_staging(self) -> None:
        """Removes what failed jobs left."""
        for name in self._staged():
            self.storage.remove_folder(join(self.path, name))

    def stage(self, release_id: str, name: str, data: bytes) -> None:
        self.write(join(_STAGING + release_id, name + ".staged"), data)

    def commit(self, release_id: str, parts: int, manifest: bytes) -> None:
        own = _STAGING + release_id
        if not self.has(join(own, MANIFEST)):
            done = self.has(MANIFEST) and self.storage.read(join(self.path, MANIFEST)) == manifest
            if done and own not in self._staged():
                return  # a retry of a commit that went through
            staged = [n for n in self.storage.list(join(self.path, own)) if n.endswith(".staged")]
            if len(staged) == parts:
                self.write(join(own, MANIFEST), manifest)
            rivals = [name for name in self._staged() - {own} if self.has(join(name, MANIFEST))]
            if len(staged) != parts or rivals or self._visible():
                self.storage.remove_folder(join(self.path, own))
                raise BeamDpError(f"{self.path}: {COMMIT_REFUSED}")
        self._move_into_place(own)

    def _move_into_place(self, staging: str) -> None:
        folder = join(self.path, staging)
        parts = [name for name in self.storage.list(folder) if name.endswith(".staged")]
        for name in [*parts, MANIFEST]:
            self.storage.rename(join(folder, name), join(self.path, name.removesuffix(".staged")))
        self.storage.remove_folder(folder)
        self.clear_staging()
