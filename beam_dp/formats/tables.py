"""Events that come as typed columns: Parquet files, Arrow tables and data frames."""

import contextlib
import functools
import urllib.parse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_dp.errors import BeamDpError
from beam_dp.formats.columns import find_columns
from beam_dp.formats.pieces import Piece, Task, make_piece
from beam_dp.formats.rows import Columns, Decoder, as_text
from beam_dp.formats.storage import Storage

BATCH_ROWS = 1 << 18


def _piece(decoder: Decoder, columns: Columns, place: str, first: int, size: int = 0) -> Piece:
    piece = make_piece(
        decoder.decode(columns, place), lambda row: f"{place}, row {first + row + 1}"
    )
    piece.size = size
    return piece


def read_table(table: Any, decoder: Decoder) -> Iterator[Piece]:
    """An Arrow table or batch, a pandas DataFrame, or anything that `pyarrow.table` takes."""
    if hasattr(table, "reset_index"):
        table = table.reset_index(drop=not any(table.index.names))
        positions = find_columns(decoder.spec, list(map(str, table.columns)), "the table")
        table = {name: _from_pandas(table.iloc[:, i]) for name, i in positions.items()}
    try:
        table = pa.table(table)
    except (TypeError, ValueError):
        kind = type(table).__name__
        raise BeamDpError(
            f"Cannot read events from a {kind}. Pass an Arrow table or a DataFrame."
        ) from None
    positions, first = find_columns(decoder.spec, table.column_names, "the table"), 0
    for batch in table.to_batches(BATCH_ROWS):
        yield _piece(decoder, {name: batch[i] for name, i in positions.items()}, "the table", first)
        first += batch.num_rows


def _from_pandas(series: Any) -> pa.Array:
    try:
        return pa.array(series)
    except pa.ArrowException:  # numbers and text in one column
        return pa.array([as_text(value) for value in series])


@contextlib.contextmanager
def open_parquet(path: str, storage: Storage) -> Iterator[pq.ParquetFile]:
    try:
        with storage.open(path) as file:
            metadata = pq.read_metadata(file)
            schema = metadata.schema.to_arrow_schema()
            text = [
                f.name
                for f in schema
                if pa.types.is_string(f.type) or pa.types.is_large_string(f.type)
            ]
            yield pq.ParquetFile(
                file, metadata=metadata, read_dictionary=text, buffer_size=1 << 20, pre_buffer=False
            )
    except (OSError, pa.ArrowException) as error:
        raise BeamDpError(
            f"{path}: the Parquet file is damaged ({error}). Fetch it again."
        ) from None


def partition_values(path: str) -> dict[str, str | None]:
    """The columns that a partitioned data set keeps in folder names, such as sensor=m01."""
    pairs = (urllib.parse.unquote(folder).partition("=") for folder in path.split("/")[:-1])
    return {k: None if v == "__HIVE_DEFAULT_PARTITION__" else v for k, mark, v in pairs if mark}


def row_group_ranges(path: str, storage: Storage, most_bytes: int) -> list[tuple[int, int]]:
    with open_parquet(path, storage) as parquet:
        sizes = [
            parquet.metadata.row_group(i).total_byte_size for i in range(parquet.num_row_groups)
        ]
    starts = np.flatnonzero(np.diff(np.cumsum([0, *sizes[:-1]]) // most_bytes, prepend=-1)).tolist()
    return list(zip(starts, [*starts[1:], len(sizes)]))


def parquet_tasks(
    path: str, storage: Storage, decoder: Decoder, groups: range, size: int
) -> Iterator[Task]:
    with open_parquet(path, storage) as parquet:
        stored = parquet.schema_arrow.names
        constants = {
            key: value for key, value in partition_values(path).items() if key not in stored
        }
        names = [*stored, *constants]
        wanted = {name: names[i] for name, i in find_columns(decoder.spec, names, path).items()}
        first = sum(parquet.metadata.row_group(i).num_rows for i in range(groups.start))
        read = sorted(set(wanted.values()) & set(stored)) or stored[:1]
        for batch in (
            parquet.iter_batches(BATCH_ROWS, groups, read, use_threads=False) if groups else ()
        ):
            columns = {
                name: pa.repeat(pa.scalar(constants[own], pa.string()), len(batch))
                if own in constants
                else batch[own]
                for name, own in wanted.items()
            }
            share = size * len(batch) // parquet.metadata.num_rows
            yield functools.partial(_piece, decoder, columns, path, first, share)
            first += len(batch)
