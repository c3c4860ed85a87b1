"""Writes a release to Parquet or to a Pub/Sub topic."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.coders import PickleCoder, VarIntCoder
from apache_beam.transforms import userstate

from beam_dp.errors import BeamDpError
from beam_dp.jobs import engine
from beam_dp.plan.design import Plan, require_plan
from beam_dp.spec.types import Spec
from beam_dp.store import release
from beam_dp.store.release import ReleaseFolder
from beam_dp.transforms import context, pubsub
from beam_dp.transforms.privatize import origin_of
from beam_dp.transforms.rows import ReleaseRow, RowBlock
from beam_dp.transforms.sources.read import backlog_periods
from beam_dp.transforms.storage import STORAGE

_BUFFER_ROWS = 1 << 16


class Placed:
    """Rows on their way to a file.

    A row's place is its period times the number of outputs, plus the number of its output. Places
    and stderr are very regular, so packing them cuts the shuffle to a third.
    """

    def __init__(self, places: np.ndarray, values: np.ndarray, stderr: np.ndarray) -> None:
        self.last, self._values = int(places.max()), values
        regular = np.concatenate([np.diff(places, prepend=0), stderr.view(np.int64)])
        self._packed = pa.compress(regular, "zstd", asbytes=True)

    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        unpacked = pa.decompress(self._packed, 16 * len(self._values), "zstd")
        steps, stderr = np.frombuffer(unpacked, np.int64).reshape(2, -1)
        return np.cumsum(steps), self._values, stderr.view(np.float64)


class WriteRelease(beam.PTransform):
    """Writes the rows of `PrivateFilter`. Apply it twice for two destinations.

    Args:
        destination: A new or empty folder, or pubsub://projects/P/topics/T.
        plan: The one given to `PrivateFilter`.
        periods_per_file: For a stream, how many periods go into each Parquet file.
    """

    def __init__(
        self, destination: str | os.PathLike[str], plan: Plan, *, periods_per_file: int = 1
    ) -> None:
        super().__init__()
        if periods_per_file < 1:
            raise BeamDpError(f"The periods per file must be 1 or more, not {periods_per_file}.")
        self._destination, self._plan = os.fspath(destination), require_plan(plan)
        self._periods_per_file = periods_per_file

    def default_label(self) -> str:
        return f"WriteRelease({'Pub/Sub' if pubsub.is_pubsub(self._destination) else 'Parquet'})"

    def expand(self, rows: Any) -> Any:
        spec, origin = self._plan.spec, origin_of(rows, self._plan, "WriteRelease")
        if pubsub.is_pubsub(self._destination):
            return rows | beam.Map(_to_message) | pubsub.write_to_topic(self._destination)
        folder = ReleaseFolder(context.absolute(self._destination), STORAGE)
        if not context.is_resumed(rows):
            folder.require_empty()
        # Under a seed, equal runs give equal bytes.
        description = engine.describe(
            self._plan, origin.release_id if origin.private else None, origin.private
        )
        if not rows.is_bounded:
            fn = _AppendFn(
                spec, folder, description, self._periods_per_file, backlog_periods(rows, spec)
            )
            return rows | beam.ParDo(_PlaceFn(spec, 1 << 36)) | beam.ParDo(fn)
        size, periods = release.periods_per_part(len(spec.outputs)), spec.time.require_periods()
        manifest = release.manifest_bytes(description, spec.time, periods)
        in_batches = context.passes_batches(rows, periods * len(spec.outputs))
        return (
            rows
            | beam.ParDo((_PlaceBlocksFn if in_batches else _PlaceFn)(spec, size))
            | beam.GroupByKey()
            | "Stage" >> beam.Map(_stage, spec, folder, origin.release_id)
            | "AllStaged" >> beam.GroupByKey()
            | "Commit"
            >> beam.Map(_commit, folder, origin.release_id, -(-periods // size), manifest)
        )


def _to_message(row: ReleaseRow) -> bytes:
    return release.to_message(row.time.micros, row.output, row.value, row.stderr)


class _PlaceFn(beam.DoFn):
    """Gathers rows into columns, keyed by the run of `size` periods that they fall in."""

    def __init__(self, spec: Spec, size: int) -> None:
        self._clock, self._size = spec.time, size
        self._numbers = {name: number for number, name in enumerate(spec.output_names)}

    def start_bundle(self) -> None:
        self._rows: list[ReleaseRow] = []

    def process(
        self, row: ReleaseRow, timestamp: Any = beam.DoFn.TimestampParam
    ) -> Iterator[tuple[int, Placed]]:
        self._rows.append(row)
        self._timestamp = timestamp
        if len(self._rows) >= _BUFFER_ROWS:
            yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        yield from (context.at(keyed, self._timestamp) for keyed in self._flush())

    def _flush(self) -> Iterator[tuple[int, Placed]]:
        rows, self._rows = self._rows, []
        return self._place(RowBlock.of(rows)) if rows else iter(())

    def _place(self, block: RowBlock) -> Iterator[tuple[int, Placed]]:
        periods = (block.times - self._clock.start) // self._clock.period
        places = (
            periods * len(self._numbers)
            + np.array([self._numbers[n] for n in block.names])[block.outputs]
        )
        keys = periods // self._size
        for key in range(int(keys.min(initial=1 << 62)), int(keys.max(initial=0)) + 1):
            if (own := keys == key).any():
                yield key, Placed(places[own], block.values[own], block.stderr[own])


class _PlaceBlocksFn(_PlaceFn):
    @beam.DoFn.yields_elements
    def process_batch(self, block: RowBlock) -> Iterator[tuple[int, Placed]]:
        yield from self._place(block)


def _to_parquet(spec: Spec, pieces: Iterable[Placed], first: int, stop: int) -> bytes | None:
    """The file for these periods, or None while a row of them is missing."""
    outputs = len(spec.outputs)
    columns = np.full((2, (stop - first) * outputs), np.nan)
    for places, values, stderr in map(Placed.columns, pieces):
        inside = (places >= first * outputs) & (places < stop * outputs)
        columns[:, places[inside] - first * outputs] = values[inside], stderr[inside]
    if np.isnan(columns).any():
        return None
    values, stderr = columns.reshape(2, -1, outputs).swapaxes(1, 2)
    return release.to_parquet(release.to_table(spec.time, spec.output_names, first, values, stderr))


def _stage(
    keyed: tuple[int, Iterable[Placed]], spec: Spec, folder: ReleaseFolder, release_id: str
) -> tuple[int, int]:
    key, pieces = keyed
    size = release.periods_per_part(len(spec.outputs))
    data = _to_parquet(spec, pieces, key * size, min((key + 1) * size, spec.time.require_periods()))
    if data is None:
        raise BeamDpError(
            "WriteRelease needs every row of PrivateFilter. Filter a copy of them instead."
        )
    folder.stage(release_id, release.part_name(key * size), data)
    return 0, key


def _commit(_: Any, folder: ReleaseFolder, release_id: str, parts: int, manifest: bytes) -> None:
    folder.commit(release_id, parts, manifest)


class _AppendFn(beam.DoFn):
    """Writes a stream's files in order, each once, and updates the manifest after them."""

    WAITING = userstate.BagStateSpec("rows", PickleCoder())
    WRITTEN = userstate.ReadModifyWriteStateSpec("written", VarIntCoder())

    def __init__(
        self,
        spec: Spec,
        folder: ReleaseFolder,
        description: dict[str, Any],
        size: int,
        backlog: int,
    ) -> None:
        self._spec, self._folder, self._description = spec, folder, description
        self._size, self._backlog = size, backlog

    def _file_end(self, first: int) -> int:
        bulk = min(first + release.periods_per_part(len(self._spec.outputs)), self._backlog)
        stop = max(first + self._size, bulk)
        return min(stop, self._spec.time.periods or stop)

    def process(
        self,
        element: tuple[int, Placed],
        waiting: Any = beam.DoFn.StateParam(WAITING),
        written_state: Any = beam.DoFn.StateParam(WRITTEN),
    ) -> None:
        outputs, pieces = len(self._spec.outputs), [*waiting.read(), element[1]]
        first = written = written_state.read() or 0
        latest = max(piece.last for piece in pieces) // outputs
        while first < (stop := self._file_end(first)) <= latest + 1:
            if self._folder.has(
                release.part_name(first)
            ):  # written before a return to a checkpoint
                first += self._folder.rows_in(release.part_name(first)) // outputs
            elif data := _to_parquet(self._spec, pieces, first, stop):
                self._folder.write(release.part_name(first), data)
                first = stop
            else:
                break
        if first == written:
            waiting.add(element[1])
            return
        before = self._folder.manifest() or self._description | {"periods": 0}
        if first > before["periods"]:
            self._folder.write(
                release.MANIFEST, release.manifest_bytes(before, self._spec.time, first)
            )
        written_state.write(first)
        waiting.clear()
        for piece in pieces:
            if piece.last >= first * outputs:
                waiting.add(piece)
