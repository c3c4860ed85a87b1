"""The destination that is a folder of Parquet files.

With no state folder, a bounded job writes them at once, and a stream file by file.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows

from beam_dp.errors import BeamDpError
from beam_dp.jobs import engine
from beam_dp.jobs.durable import DurableRelease
from beam_dp.jobs.sinks import FolderSink, Publication
from beam_dp.mechanisms.common.group import Estimates
from beam_dp.spec.types import Spec
from beam_dp.storage.local import is_inside
from beam_dp.store import encoding, release
from beam_dp.store.layout import Layout
from beam_dp.store.release import FileSizes, ReleaseFolder
from beam_dp.transforms.rows import RowBlock, passes_blocks
from beam_dp.transforms.runtime import bags, lineage, metrics, runners
from beam_dp.transforms.runtime.grouping import GroupMessages
from beam_dp.transforms.runtime.messages import Message

_BUFFER_ROWS = 1 << 16
_ALL_PERIODS = 1 << 36
_BY_FILE = beam.typehints.KV[int, Message]


@encoding.named("placed")
@dataclasses.dataclass(frozen=True, repr=False)
class Placed:
    """Rows on their way to a file.

    A row's place is its period times the number of outputs, plus the number of its output. Places
    and stderr are very regular, so packing them cuts the shuffle to a third.
    """

    values: np.ndarray
    packed: bytes

    @staticmethod
    def of(places: np.ndarray, values: np.ndarray, stderr: np.ndarray) -> "Placed":
        regular = np.concatenate([np.diff(places, prepend=0), stderr.view(np.int64)])
        return Placed(values, pa.compress(regular, "zstd", asbytes=True))

    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        unpacked = pa.decompress(self.packed, 16 * len(self.values), "zstd")
        steps, stderr = np.frombuffer(unpacked, np.int64).reshape(2, -1)
        return np.cumsum(steps), self.values, stderr.view(np.float64)


class ParquetSink(FolderSink):
    def check(self, rows: Any, release: DurableRelease | None) -> None:
        private = [each.path for each in lineage.find_all(rows, lineage.DeadLetterFolder)]
        if release and release.signal_copy:
            private.append(release.signal_copy.path)
        for path in private:
            if is_inside(path, self.place):
                raise BeamDpError(
                    f"{path} is inside {self.place}, which holds the release alone. Move it."
                )
        if release is None:
            if not runners.is_resumed(rows):
                self.folder.require_empty()
            return
        others = (each for each in release.sinks if isinstance(each, FolderSink))
        if any(each.periods_per_file != self.periods_per_file for each in others):
            raise BeamDpError(
                "The folders of one release get the same files. Give each the same "
                "periods_per_file."
            )
        dataclasses.replace(release, sinks=[self]).check()

    def write(self, rows: Any, noised: lineage.Noised) -> Any:
        return rows | "Parquet" >> _WriteParquet(self, noised)


class _WriteParquet(beam.PTransform):
    def __init__(self, sink: FolderSink, noised: lineage.Noised) -> None:
        super().__init__()
        self._sink, self._noised = sink, noised

    def expand(self, rows: Any) -> Any:
        folder, noised, spec = self._sink.folder, self._noised, self._noised.plan.spec
        description = engine.describe(noised.plan, None, noised.private)
        outputs, periods = len(spec.outputs), spec.time.periods or _ALL_PERIODS
        size = release.periods_per_part(outputs) if rows.is_bounded else _ALL_PERIODS
        place = _PlaceBlocksFn if passes_blocks(rows, periods * outputs) else _PlaceFn
        placed = rows | "Place" >> beam.ParDo(place(spec, size)).with_output_types(_BY_FILE)
        name = beam.FlatMap(_name, -(-periods // size)).with_output_types(_BY_FILE)
        messages = (placed, noised.release_ids | "Name" >> name) | "Merge" >> beam.Flatten()
        if not rows.is_bounded:
            per_file, backlog = self._sink.periods_per_file, lineage.backlog(rows)
            sizes = FileSizes(outputs, spec.time.periods, per_file, backlog)
            return messages | "Append" >> beam.ParDo(
                _AppendFn(spec, self._sink, description, sizes)
            )
        return (
            messages
            | "ByFile" >> GroupMessages()
            | "Stage" >> beam.Map(_stage, spec, folder)
            | "AllStaged" >> beam.GroupByKey()
            | "Commit" >> beam.Map(_commit, spec, folder, description)
        )


def _name(release_id: str, keys: int) -> Iterator[tuple[int, Message[str]]]:
    return ((key, Message(0, 0, 0, release_id)) for key in range(keys))


def _named(description: dict[str, Any], release_id: str) -> dict[str, Any]:
    """Under a seed there is no id, so that equal runs give equal bytes."""
    return description | {"release_id": release_id if description["private"] else None}


class _PlaceFn(beam.DoFn):
    """Gathers rows into columns, keyed by the run of `size` periods that they fall in."""

    def __init__(self, spec: Spec, size: int) -> None:
        self._layout, self._size = Layout(spec), size
        self._numbers = {name: number for number, name in enumerate(spec.output_names)}

    def start_bundle(self) -> None:
        self._rows: list[Any] = []

    def process(
        self, row: Any, timestamp: Any = beam.DoFn.TimestampParam
    ) -> Iterator[tuple[int, Message[Placed]]]:
        self._rows.append(row)
        self._timestamp = timestamp
        if len(self._rows) >= _BUFFER_ROWS:
            yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        yield from (GlobalWindows.windowed_value(keyed, self._timestamp) for keyed in self._flush())

    def _flush(self) -> Iterator[tuple[int, Message[Placed]]]:
        rows, self._rows = self._rows, []
        return self._place(RowBlock.of(rows)) if rows else iter(())

    def _place(self, block: RowBlock) -> Iterator[tuple[int, Message[Placed]]]:
        rows = block.columns
        outputs = np.array([self._numbers[name] for name in block.names])[rows.outputs]
        periods = self._layout.periods_of(rows.times, outputs)
        places = periods * len(self._numbers) + outputs
        keys = periods // self._size
        for key in range(int(keys.min(initial=1 << 62)), int(keys.max(initial=0)) + 1):
            if (own := keys == key).any():
                placed = Placed.of(places[own], *(column[own] for column in rows.columns[:2]))
                yield key, Message(0, int(periods[own].min()), int(periods[own].max()) + 1, placed)


class _PlaceBlocksFn(_PlaceFn):
    @beam.DoFn.yields_elements
    def process_batch(self, block: RowBlock) -> Iterator[tuple[int, Message[Placed]]]:
        yield from self._place(block)


def _complete_periods(
    spec: Spec, messages: Iterable[Message[Placed]], first: int, stop: int
) -> Estimates:
    """From period `first` on, up to `stop` or to the first period of which a row is missing."""
    outputs = len(spec.outputs)
    columns = np.zeros((2, (stop - first) * outputs))
    there = np.zeros((stop - first) * outputs, bool)
    for places, values, stderr in (message.content.columns() for message in messages):
        inside = (places >= first * outputs) & (places < stop * outputs)
        places = places[inside] - first * outputs
        columns[0, places], columns[1, places], there[places] = values[inside], stderr[inside], True
    if np.count_nonzero(there) < (layout := Layout(spec)).count(first, stop):
        _, wanted = layout.present(np.arange(outputs), first, stop - first)
        missing = ~there if wanted is None else wanted.ravel() & ~there
        stop = first + int(missing.argmax()) // outputs
    values, stderr = columns.reshape(2, -1, outputs).swapaxes(1, 2)
    return Estimates(spec.output_names, first, values, stderr).between(first, stop)


def _stage(
    keyed: tuple[int, Iterable[Message[Any]]], spec: Spec, folder: ReleaseFolder
) -> tuple[str, int]:
    key, messages = keyed[0], list(keyed[1])
    placed = [message for message in messages if isinstance(message.content, Placed)]
    (release_id,) = (message.content for message in messages if isinstance(message.content, str))
    size = release.periods_per_part(len(spec.outputs))
    first, stop = key * size, min((key + 1) * size, spec.time.require_periods())
    if (estimates := _complete_periods(spec, placed, first, stop)).periods < stop - first:
        raise BeamDpError(
            "WriteRelease needs every row of PrivateFilter. Filter a copy of them instead."
        )
    for name, data in engine.to_files(Layout(spec), estimates):
        folder.stage(release_id, name, data)
    return release_id, key


def _commit(
    staged: tuple[str, Any], spec: Spec, folder: ReleaseFolder, description: dict[str, Any]
) -> None:
    size, periods = release.periods_per_part(len(spec.outputs)), spec.time.require_periods()
    manifest = release.manifest_bytes(_named(description, staged[0]), spec.time, periods)
    folder.commit(staged[0], -(-periods // size), manifest)


class _AppendFn(beam.DoFn):
    """Holds a stream's rows in the runner's state until they fill a file."""

    def __init__(
        self, spec: Spec, sink: FolderSink, description: dict[str, Any], sizes: FileSizes
    ) -> None:
        self._spec, self._sink, self._description, self._sizes = spec, sink, description, sizes

    def process(
        self,
        element: tuple[int, Message[Any]],
        waiting: Any = beam.DoFn.StateParam(bags.spec("rows")),
        progress: Any = beam.DoFn.StateParam(bags.spec("written")),
    ) -> None:
        message, (release_id, written, latest) = element[1], bags.read(progress, (None, 0, 0))
        if isinstance(message.content, str):
            release_id = release_id or self._claim(message.content)
        else:
            bags.add(waiting, message)
            latest = max(latest, message.stop)
        if release_id and written < self._sizes.end(written) <= latest:
            messages = bags.read_all(waiting)
            if (filed := self._publish(messages, written, latest, release_id)) > written:
                metrics.gauge("published_periods", written := filed)
                bags.write_all(waiting, (each for each in messages if each.stop > filed))
        bags.write(progress, (release_id, written, latest))

    def _claim(self, release_id: str) -> str:
        """The graph was checked when it was built, but may have been run since."""
        found = self._sink.folder.manifest()
        if found and found["release_id"] != _named(self._description, release_id)["release_id"]:
            self._sink.folder.require_empty()
        return release_id

    def _publish(
        self, messages: list[Message[Placed]], written: int, latest: int, release_id: str
    ) -> int:
        """Returns the first period that is then in no file."""
        spec, folder, first = self._spec, self._sink.folder, written
        while folder.has(name := release.part_name(first)):  # from before a return to a checkpoint
            first += folder.periods_in(name, len(spec.outputs))
        unfiled = _complete_periods(spec, messages, first, max(first, latest))
        files, filed = engine.complete_files(Layout(spec), unfiled, first, self._sizes)
        if filed > written:
            description = _named(self._description, release_id)
            manifest = release.manifest_bytes(description, spec.time, filed)
            self._sink.publish(Publication(files, manifest))
        return filed
