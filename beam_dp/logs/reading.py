"""Finds the files of a log, splits them for workers, and reads each by its content."""

import collections
import dataclasses
import functools
import hashlib
import itertools
import logging
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from beam_dp.errors import BeamDpError
from beam_dp.logs import tables
from beam_dp.logs.chunks import Chunk, TextFile
from beam_dp.logs.delimited import DelimitedReader, find_layout, split_lines
from beam_dp.logs.pieces import Piece, Task
from beam_dp.logs.records import JsonLinesReader, is_remark
from beam_dp.logs.rows import Decoder
from beam_dp.storage.local import Storage

SPLIT_BYTES = 128 << 20
_THREADS = 2


@dataclasses.dataclass(frozen=True)
class Split:
    """A part of a file: a range of bytes for text, of row groups for Parquet."""

    path: str
    size: int  # of the whole file
    start: int = 0
    stop: int | None = None


def find_files(patterns: Sequence[str], storage: Storage) -> dict[str, int]:
    """The size of each file that the globs name. A file named twice is read once."""
    found: dict[object, tuple[str, int]] = {}
    for pattern in patterns:
        matches = storage.match(pattern)
        if not matches:
            raise BeamDpError(
                f"No file matches {pattern!r}. Check the path and the working folder."
            )
        for path, size in sorted(matches.items()):
            found.setdefault(storage.identity(path), (path, size))
    return dict(found.values())


def warn_of_copies(files: dict[str, int], storage: Storage) -> None:
    sizes = collections.Counter(files.values())
    seen: dict[tuple[int, bytes], str] = {}
    for path, size in files.items():
        if sizes[size] > 1 and size > 4096 and not tables.partition_values(path):
            with storage.open(path) as file:
                digest = hashlib.sha256(file.read(1 << 20)).digest()
            if seen.setdefault((size, digest), path) != path:
                logging.getLogger("beam_dp").warning(
                    "%s and %s look like copies. Events that are read twice count twice, also "
                    "against the bounds under privacy.",
                    seen[size, digest],
                    path,
                )
                return


def is_parquet(path: str, storage: Storage) -> bool:
    try:
        with storage.open(path) as file:
            return file.read(4) == b"PAR1"
    except OSError as error:
        raise BeamDpError(
            f"{path}: cannot read the file: {error}. Check its permissions."
        ) from None


def is_json_lines(head: str) -> bool:
    first = next((line for line in split_lines(head[:100_000]) if not is_remark(line)), "")
    return first.replace(" ", "").startswith('{"')


def split_file(path: str, size: int, storage: Storage) -> list[Split]:
    if is_parquet(path, storage):
        return [Split(path, size, *r) for r in tables.row_group_ranges(path, storage, SPLIT_BYTES)]
    if size <= SPLIT_BYTES or not TextFile(path, storage).is_splittable():
        return [Split(path, size)]
    return [
        Split(path, size, at, min(at + SPLIT_BYTES, size)) for at in range(0, size, SPLIT_BYTES)
    ]


def _tasks(split: Split, decoder: Decoder, storage: Storage) -> Iterator[Task]:
    if is_parquet(split.path, storage):
        groups = range(split.start, split.stop or 0)
        yield from tables.parquet_tasks(split.path, storage, decoder, groups, split.size)
        return
    file = TextFile(split.path, storage)
    head = file.head()
    reader: JsonLinesReader | DelimitedReader
    if is_json_lines(head):
        reader = JsonLinesReader(split.path, head, decoder)
    elif "\0" in head[:1000] or head.lstrip().startswith(("[{", "[\n", "{\n")):
        raise BeamDpError(
            f"{split.path}: this is not delimited text, JSON Lines or Parquet. Save it as one of "
            "them, or leave it out of the input."
        )
    elif layout := find_layout(head, decoder.spec, split.path):
        reader = DelimitedReader(split.path, layout, decoder)
    else:
        return

    def read(chunk: Chunk, is_first: bool) -> Piece:
        return dataclasses.replace(reader.read(chunk, is_first), size=chunk.size)

    for number, chunk in enumerate(file.chunks(split.start, split.stop)):
        yield functools.partial(read, chunk, number == split.start == 0)


def _run_ahead(tasks: Iterable[Task]) -> Iterator[Piece]:
    """Runs a few tasks ahead on threads, in order. Arrow and numpy release the GIL."""
    with ThreadPoolExecutor(_THREADS) as pool:
        running: collections.deque[Future[Piece]] = collections.deque()
        for task in tasks:
            running.append(pool.submit(task))
            if len(running) > _THREADS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def read_splits(splits: Iterable[Split], decoder: Decoder, storage: Storage) -> Iterator[Piece]:
    return _run_ahead(itertools.chain.from_iterable(_tasks(s, decoder, storage) for s in splits))


def read_files(files: dict[str, int], decoder: Decoder, storage: Storage) -> Iterator[Piece]:
    splits = (split for path, size in files.items() for split in split_file(path, size, storage))
    return read_splits(splits, decoder, storage)
