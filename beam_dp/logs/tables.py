"""Events that come as typed columns: Parquet files, Arrow tables and data frames."""

import contextlib
import functools
import urllib.parse
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_dp.errors import BeamDpError
from beam_dp.logs.columns import find_columns
from beam_dp.logs.pieces import Piece, Task, make_piece
from beam_dp.logs.rows import Columns, Decoder
from beam_dp.logs.values import as_text
from beam_dp.storage.local import Storage, is_remote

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
def open_parquet(path: str, storage: Storage, metadata: Any = None) -> Iterator[pq.ParquetFile]:
    try:
        # Arrow reads its own files without the GIL.
        with storage.open(path) if is_remote(path) else pa.OSFile(path) as file:
            metadata = metadata or pq.read_metadata(file)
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


def _runs(groups: Iterable[int], sizes: list[int], most: int) -> Iterator[list[int]]:
    """Neighbouring row groups, up to `most` in size together. A larger one stands alone."""
    run: list[int] = []
    total = 0
    for group in groups:
        if run and total + sizes[group] > most:
            yield run
            run, total = [], 0
        run.append(group)
        total += sizes[group]
    if run:
        yield run


def row_group_ranges(path: str, storage: Storage, most_bytes: int) -> list[tuple[int, int]]:
    with open_parquet(path, storage) as parquet:
        groups = range(parquet.num_row_groups)
        sizes = [parquet.metadata.row_group(group).total_byte_size for group in groups]
    return [(run[0], run[-1] + 1) for run in _runs(groups, sizes, most_bytes)] or [(0, 0)]


def parquet_tasks(
    path: str, storage: Storage, decoder: Decoder, groups: range, size: int
) -> Iterator[Task]:
    """Small row groups are decoded by the tasks, side by side; a large one here, in batches."""
    with open_parquet(path, storage) as parquet:
        stored, metadata = parquet.schema_arrow.names, parquet.metadata
        constants = {k: v for k, v in partition_values(path).items() if k not in stored}
        names = [*stored, *constants]
        wanted = {name: names[i] for name, i in find_columns(decoder.spec, names, path).items()}
        read = sorted(set(wanted.values()) & set(stored)) or stored[:1]

        def decode(batch: pa.RecordBatch, first: int) -> Piece:
            columns = {
                name: pa.repeat(pa.scalar(constants[own], pa.string()), len(batch))
                if own in constants
                else batch[own]
                for name, own in wanted.items()
            }
            return _piece(decoder, columns, path, first, size * len(batch) // metadata.num_rows)

        def read_and_decode(run: list[int], first: int) -> Piece:
            with open_parquet(path, storage, metadata) as own:
                table = own.read_row_groups(run, read, use_threads=False)
            return decode(table.combine_chunks().to_batches()[0], first)

        sizes = [metadata.row_group(i).num_rows for i in range(groups.stop)]
        first = sum(sizes[: groups.start])
        for run in _runs([group for group in groups if sizes[group]], sizes, BATCH_ROWS):
            if sizes[run[0]] <= 2 * BATCH_ROWS:
                yield functools.partial(read_and_decode, run, first)
                first += sum(sizes[group] for group in run)
                continue
            for batch in parquet.iter_batches(BATCH_ROWS, run, read, use_threads=False):
                yield functools.partial(decode, batch, first)
                first += len(batch)
