"""Writes a log's file again, with some of its rows taken out or changed."""

from collections.abc import Callable
from pathlib import Path

from beam_dp.evaluation.removal.copies.base import RowFile
from beam_dp.evaluation.removal.copies.tables import AvroFile, ParquetFile, SqliteFile
from beam_dp.evaluation.removal.copies.text import open_text
from beam_dp.evaluation.removal.copies.workbook import Workbook
from beam_dp.logs import archives, avro, parquet, reading, sqlite, workbooks
from beam_dp.logs.format import Format
from beam_dp.logs.rows import Decoder
from beam_dp.storage.local import Storage

# For each of `reading.FORMATS` but text.
BINARY: dict[Format, Callable[[str, Storage, Decoder], RowFile]] = {
    parquet.FORMAT: ParquetFile,
    avro.FORMAT: AvroFile,
    sqlite.FORMAT: SqliteFile,
    workbooks.FORMAT: Workbook,
}


def unzipped(path: str, storage: Storage) -> list[tuple[str, Storage]]:
    """The file, or the members of an archive, each with the storage that opens it."""
    members = {split.member for split in reading.split_file(path, 0, storage)}
    if None in members:
        return [(path, storage)]
    return [
        (f"{path}/{name}", archives.Inside(path, storage)) for name in sorted(map(str, members))
    ]


def open_rows(path: str, storage: Storage, decoder: Decoder, scratch: Path) -> RowFile:
    """`scratch` is a private path that the result may use for a file of its own."""
    decoder = decoder.for_file(path)
    if kind := BINARY.get(reading.format_of(path, storage)):
        return kind(path, storage, decoder)
    return open_text(path, storage, decoder, scratch)
