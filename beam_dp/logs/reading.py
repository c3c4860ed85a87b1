"""Finds the files of a log, splits them for workers, and reads each by its content."""

import collections
import hashlib
import itertools
import logging
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from beam_dp.errors import BeamDpError
from beam_dp.logs import parquet, text
from beam_dp.logs.format import SIGNATURE_BYTES, Format, Split
from beam_dp.logs.pieces import Piece, Task, refuse_misfits
from beam_dp.logs.rows import Decoder
from beam_dp.storage.local import Storage

# The first that recognises a file reads it. Text takes whatever is left.
FORMATS = (parquet.FORMAT, text.FORMAT)
SPLIT_BYTES = 128 << 20
_THREADS = 2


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
        if sizes[size] > 1 and size > 4096 and not parquet.partition_values(path):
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


def format_of(path: str, storage: Storage) -> Format:
    try:
        with storage.open(path) as file:
            signature = file.read(SIGNATURE_BYTES)
    except OSError as error:
        raise BeamDpError(
            f"{path}: cannot read the file: {error}. Check its permissions."
        ) from None
    return next(each for each in FORMATS if each.recognises(signature))


def split_file(path: str, size: int, storage: Storage) -> list[Split]:
    return format_of(path, storage).split(Split(path, size), storage, SPLIT_BYTES)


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


def read_split(split: Split, decoder: Decoder, storage: Storage) -> Iterator[Piece]:
    return refuse_misfits(_run_ahead(format_of(split.path, storage).read(split, decoder, storage)))


def read_files(files: dict[str, int], decoder: Decoder, storage: Storage) -> Iterator[Piece]:
    splits = (split for path, size in files.items() for split in split_file(path, size, storage))
    return itertools.chain.from_iterable(read_split(split, decoder, storage) for split in splits)
