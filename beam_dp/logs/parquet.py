"""Parquet files, also in partitioned folders. A split is a range of row groups."""

import contextlib
import dataclasses
import functools
import urllib.parse
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_dp.ahead import run_ahead
from beam_dp.errors import BeamDpError
from beam_dp.logs import cells, records
from beam_dp.logs.format import SAMPLE_ROWS, Format, Sample, Split
from beam_dp.logs.pieces import Piece, Task
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import batch_rows, decode_batch
from beam_dp.storage.local import Storage

_WHOLE_BATCHES = 4


@contextlib.contextmanager
def open_parquet(path: str, storage: Storage, metadata: Any = None) -> Iterator[pq.ParquetFile]:
    try:
        # Arrow reads its own files without the GIL.
        with pa.OSFile(path) if storage.is_local(path) else storage.open(path) as file:
            metadata = metadata or pq.read_metadata(file)
            schema = metadata.schema.to_arrow_schema()
            text = [
                f.name
                for f in schema
                if pa.types.is_string(f.type) or pa.types.is_large_string(f.type)
            ]
            yield pq.ParquetFile(
                file,
                metadata=metadata,
                read_dictionary=text,
                buffer_size=1 << 16,
                pre_buffer=False,
                coerce_int96_timestamp_unit="us",
            )
    except (OSError, pa.ArrowException) as error:
        raise BeamDpError(
            f"{path}: the Parquet file is damaged ({error}). Fetch it again."
        ) from None


def partition_values(path: str) -> dict[str, str | None]:
    """The columns that a partitioned data set keeps in folder names, such as sensor=m01."""
    pairs = (urllib.parse.unquote(folder).partition("=") for folder in path.split("/")[:-1])
    return {k: None if v == "__HIVE_DEFAULT_PARTITION__" else v for k, mark, v in pairs if mark}


def utc_columns(metadata: Any) -> set[str]:
    """Spark's INT96 times are in UTC, though nothing in the file says so."""
    columns = map(metadata.schema.column, range(metadata.num_columns))
    return {column.path for column in columns if column.physical_type == "INT96"}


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


def _split(file: Split, storage: Storage, most_bytes: int) -> list[Split]:
    with open_parquet(file.path, storage) as parquet:
        groups = range(parquet.num_row_groups)
        sizes = [parquet.metadata.row_group(group).total_byte_size for group in groups]
    runs = _runs(groups, sizes, most_bytes)
    return [dataclasses.replace(file, start=run[0], stop=run[-1] + 1) for run in runs] or [file]


def _read(split: Split, decoder: Decoder, storage: Storage) -> Iterator[Task]:
    """Row groups are unpacked side by side, except that a large one is taken batch by batch."""
    path, size, groups = split.path, split.size, range(split.start, split.stop or 0)
    with open_parquet(path, storage) as parquet:
        stored, metadata = parquet.schema_arrow.names, parquet.metadata
        if not (stored or metadata.num_rows):  # a writer had no row to take the columns from
            return
        constants = {k: v for k, v in partition_values(path).items() if k not in stored}
        names = [*stored, *constants]
        wanted = {
            n: (names[i], steps) for n, (i, steps) in decoder.wanted.paths(names, path).items()
        }
        read = sorted({own for own, _ in wanted.values()} & set(stored)) or stored[:1]
        instants, most = utc_columns(metadata), batch_rows(decoder)

        def column(batch: pa.RecordBatch, own: str, steps: list[str]) -> pa.Array:
            if own in constants:
                return pa.repeat(pa.scalar(constants[own], pa.string()), len(batch))
            found = records.descend(batch[own], steps)
            is_instant = ".".join([own, *steps]) in instants and pa.types.is_timestamp(found.type)
            return found.view(pa.timestamp(found.type.unit, "UTC")) if is_instant else found

        def decode(batch: pa.RecordBatch, first: int) -> Piece:
            columns = {name: column(batch, *path) for name, path in wanted.items()}
            return decode_batch(
                decoder, columns, path, first, size * len(batch) // metadata.num_rows
            )

        def load(run: list[int]) -> Iterable[pa.RecordBatch]:
            if sizes[run[0]] > _WHOLE_BATCHES * most:
                return parquet.iter_batches(most, run, read, use_threads=False)
            with open_parquet(path, storage, metadata) as own:
                table = own.read_row_groups(run, read, use_threads=False)
            return table.combine_chunks().to_batches(most)

        sizes = [metadata.row_group(i).num_rows for i in range(groups.stop)]
        first = sum(sizes[: groups.start])
        runs = _runs([group for group in groups if sizes[group]], sizes, most)
        for batches in run_ahead(functools.partial(load, run) for run in runs):
            for batch in batches:
                yield functools.partial(decode, batch, first)
                first += len(batch)


def _is_parquet(signature: bytes) -> bool:
    """What follows the four letters is binary, unlike a row of text that begins with them."""
    return signature.startswith(b"PAR1") and any(byte < 9 or byte == 0x15 for byte in signature[4:])


def _sample(path: str, storage: Storage) -> Sample:
    with open_parquet(path, storage) as file:
        batch = next(file.iter_batches(SAMPLE_ROWS), None)
    rows = zip(*map(cells.to_objects, batch.columns)) if batch else ()
    named = (dict(zip(batch.schema.names, row)) for row in rows if batch)
    return Sample.of_records([records.flattened(row) | partition_values(path) for row in named])


FORMAT = Format(_is_parquet, _read, _sample, _split)
