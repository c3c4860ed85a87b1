"""A table of an SQLite file. It is opened for reading only."""

import contextlib
import functools
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from beam_dp.errors import BeamDpError, listing, suggest
from beam_dp.logs import records
from beam_dp.logs.format import SAMPLE_ROWS, Format, Sample, Split
from beam_dp.logs.pieces import Task
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import OBJECT_ROWS, decode_batch
from beam_dp.storage.local import Storage

SIDE_FILES = ("-wal", "-shm", "-journal")  # which SQLite reads along with the file


@contextlib.contextmanager
def opened(path: str, storage: Storage) -> Iterator[sqlite3.Connection]:
    with storage.local_copy(path) as own:
        # Without a log beside it, a file in WAL mode would need a folder that can be written.
        alone = not any(Path(own + ending).exists() for ending in SIDE_FILES)
        with open(own, "rb") as file:
            mode = "immutable=1" if alone and file.read(19)[-1] == 2 else "mode=ro"
        try:
            with contextlib.closing(
                sqlite3.connect(f"{Path(own).absolute().as_uri()}?{mode}", uri=True)
            ) as base:
                base.text_factory = lambda data: data.decode("utf-8", "backslashreplace")
                yield base
        except (sqlite3.Error, UnicodeError) as error:
            raise BeamDpError(
                f"{path}: cannot read the SQLite file ({error}). Copy it again."
            ) from None


def _names(base: sqlite3.Connection, *kinds: str) -> list[str]:
    found = base.execute("select name, type from sqlite_master where name not like 'sqlite_%'")
    return [name for name, kind in found if kind in kinds]


def _quoted(name: str) -> str:
    return '"{}"'.format(name.replace('"', '""'))


def column_names(base: sqlite3.Connection, table: str) -> list[str]:
    return [each[0] for each in base.execute(f"select * from {_quoted(table)} limit 0").description]


def select(base: sqlite3.Connection, table: str, columns: list[str]) -> sqlite3.Cursor:
    """A computed column can fail on one row's value, so only those that are needed are taken."""
    return base.execute(f"select {', '.join(map(_quoted, columns))} from {_quoted(table)}")


def choose_table(base: sqlite3.Connection, decoder: Decoder, path: str) -> str:
    """The one that the spec names, or the only one with its columns."""
    tables = _names(base, "table")
    if named := decoder.spec.input.table:
        if named not in (known := _names(base, "table", "view")):
            raise BeamDpError(
                f"{path}: input.table: there is no '{named}'. {suggest(named, known)}"
            )
        return named
    fitting = [
        name for name in tables if decoder.wanted.are_among(column_names(base, name))
    ] or tables
    if len(fitting) != 1:
        raise BeamDpError(
            f"{path}: it is not clear which table holds the events ({listing(fitting) or 'none'}). "
            "Name one in input.table."
        )
    return fitting[0]


def _read(split: Split, decoder: Decoder, storage: Storage) -> Iterator[Task]:
    with opened(split.path, storage) as base:
        table = choose_table(base, decoder, split.path)
        names, place = column_names(base, table), f"{split.path}, table {table}"
        positions = decoder.wanted.positions(names, place)
        cursor = select(base, table, [names[i] for i in positions.values()])
        for number, rows in enumerate(iter(lambda: cursor.fetchmany(OBJECT_ROWS), [])):
            columns = records.from_rows(rows, positions)
            size = 0 if number else split.size
            yield functools.partial(
                decode_batch, decoder, columns, place, number * OBJECT_ROWS, size
            )


def _sample(path: str, storage: Storage) -> Sample:
    with opened(path, storage) as base:
        tables, samples = _names(base, "table"), []
        for table in tables:
            names = column_names(base, table)
            cursor = select(base, table, names)
            keys = {"table": table} if len(tables) > 1 else {}
            samples.append(Sample(names, cursor.fetchmany(SAMPLE_ROWS), keys))
    largest = max(samples, key=lambda sample: len(sample.rows), default=Sample([], []))
    return largest.beside(sample for sample in samples if sample is not largest)


FORMAT = Format(lambda signature: signature == b"SQLite format 3\0", _read, _sample)
