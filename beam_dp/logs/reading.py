"""Finds the files of a log, splits them for workers, and reads each by its content."""

import collections
import hashlib
import itertools
import logging
from collections.abc import Iterator, Sequence

from beam_dp.ahead import run_ahead
from beam_dp.errors import BeamDpError
from beam_dp.logs import archives, avro, parquet, sqlite, text, workbooks
from beam_dp.logs.format import SIGNATURE_BYTES, Format, Sample, Split
from beam_dp.logs.pieces import Piece, refuse_misfits
from beam_dp.logs.rows import Decoder
from beam_dp.storage.local import Storage

# The first that recognises a file reads it. Text takes whatever is left.
FORMATS = (parquet.FORMAT, avro.FORMAT, sqlite.FORMAT, workbooks.FORMAT, text.FORMAT)
SPLIT_BYTES = 128 << 20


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
            name, dash, ending = path.rpartition("-")
            if dash + ending not in sqlite.SIDE_FILES or name not in matches:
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


def signature_of(path: str, storage: Storage) -> bytes:
    try:
        with storage.open(path) as file:
            return file.read(SIGNATURE_BYTES)
    except OSError as error:
        raise BeamDpError(
            f"{path}: cannot read the file: {error}. Check its permissions."
        ) from None


def format_of(path: str, storage: Storage) -> Format:
    signature = signature_of(path, storage)
    return next(each for each in FORMATS if each.recognises(signature))


def split_file(path: str, size: int, storage: Storage) -> list[Split]:
    if archives.is_zip(signature_of(path, storage)) and (
        members := archives.members(path, storage)
    ):
        return [Split(path, packed, member=name) for name, packed in members.items()]
    return format_of(path, storage).split(Split(path, size), storage, SPLIT_BYTES)


def _unpacked(split: Split, storage: Storage) -> tuple[Split, Storage]:
    """For a member of an archive: its whole content, and where to find that."""
    if split.member is None:
        return split, storage
    path, inside = f"{split.path}/{split.member}", archives.Inside(split.path, storage)
    if archives.is_zip(signature_of(path, inside)) and archives.members(path, inside):
        raise BeamDpError(f"{path} is a zip file inside another. Unpack the outer one.")
    (whole,) = format_of(path, inside).split(Split(path, split.size), inside, 1 << 62)
    return whole, inside


def sample(path: str, storage: Storage) -> tuple[str, Sample]:
    """The file that the sample is of, which may be inside an archive, and the sample."""
    first = split_file(path, 0, storage)[0]
    split, storage = _unpacked(first, storage)
    return split.path, format_of(split.path, storage).sample(split.path, storage)


def read_split(split: Split, decoder: Decoder, storage: Storage) -> Iterator[Piece]:
    split, storage = _unpacked(split, storage)
    form, decoder = format_of(split.path, storage), decoder.for_file(split.path)

    def has_other_rows() -> bool:
        """The first split speaks for the file, so that splitting does not change the verdict."""
        if split.start:
            return True
        (whole,) = form.split(Split(split.path, split.size), storage, 1 << 62)
        tasks = form.read(whole, decoder, storage) if whole != split else ()
        return any(task().good_rows for task in tasks)

    pieces = run_ahead(form.read(split, decoder, storage))
    return refuse_misfits(pieces, decoder.spec, has_other_rows)


def read_files(files: dict[str, int], decoder: Decoder, storage: Storage) -> Iterator[Piece]:
    splits = (split for path, size in files.items() for split in split_file(path, size, storage))
    return itertools.chain.from_iterable(read_split(split, decoder, storage) for split in splits)
