"""Copies of Parquet, Avro and SQLite files."""

import contextlib
import functools
import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_dp.evaluation.removal.copies.base import (
    BATCH_ROWS,
    Batch,
    Changes,
    Edits,
    RowFile,
    changed_fields,
    edited,
    in_batches,
)
from beam_dp.logs import avro, cells, parquet, records, sqlite


class ParquetFile(RowFile):
    def batches(self) -> Iterator[Batch]:
        with parquet.open_parquet(self.path, self.storage) as file:
            instants = parquet.utc_columns(file.metadata)
            for batch in file.iter_batches(BATCH_ROWS):
                stored = dict(zip(batch.schema.names, batch.columns))
                texts = [cells.to_text(each) for each in stored.values() if _is_text(each.type)]
                for name, value in parquet.partition_values(self.path).items():
                    stored.setdefault(name, pa.repeat(pa.scalar(value, pa.string()), len(batch)))
                names, columns = list(stored), {}
                for name, (at, steps) in self.decoder.wanted.paths(names, self.path).items():
                    column = records.descend(stored[names[at]], steps)
                    if ".".join([names[at], *steps]) in instants:
                        column = column.view(pa.timestamp(column.type.unit, "UTC"))
                    columns[name] = column
                yield Batch(columns, texts)

    def write(self, target: Path, edits: Edits) -> None:
        rows, first = np.array(sorted(edits), np.int64), 0
        with (
            parquet.open_parquet(self.path, self.storage) as file,
            pq.ParquetWriter(
                target,
                file.schema_arrow,
                use_deprecated_int96_timestamps=bool(parquet.utc_columns(file.metadata)),
            ) as writer,
        ):
            for batch in file.iter_batches(BATCH_ROWS):
                own = rows[(rows >= first) & (rows < first + len(batch))].tolist()
                writer.write(self._edited(batch, {row - first: edits[row] for row in own}))
                first += len(batch)

    def _edited(self, batch: pa.RecordBatch, edits: Edits) -> pa.RecordBatch:
        if changed := {row: changes for row, changes in edits.items() if changes}:
            batch = self._changed(batch, changed)
        is_kept = np.ones(len(batch), bool)
        is_kept[[row for row, changes in edits.items() if changes is None]] = False
        return batch.filter(is_kept)

    def _changed(self, batch: pa.RecordBatch, changed: dict[int, Changes]) -> pa.RecordBatch:
        """Only the columns that change pass through Python, which cannot hold every value."""
        names = [*batch.schema.names, *parquet.partition_values(self.path)]
        paths = self.decoder.wanted.paths(list(dict.fromkeys(names)), self.path)
        for at in {paths[name][0] for changes in changed.values() for name in changes}:
            field, column = batch.field(at), batch.column(at).to_pylist()
            for row, changes in changed.items():
                column[row] = self._changed_record({field.name: column[row]}, changes)[field.name]
            batch = batch.set_column(at, field, pa.array(column, field.type))
        return batch


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


class AvroFile(RowFile):
    def batches(self) -> Iterator[Batch]:
        return self._record_batches(avro.read_records(self.path, self.storage))

    def write(self, target: Path, edits: Edits) -> None:
        import fastavro

        with self.storage.open(self.path) as file, open(target, "wb") as copy:
            blocks: Any = fastavro.block_reader(file)
            schema = blocks.metadata["avro.schema"]
            # With no logical types a time stays a number, even one that Python cannot hold.
            plain = fastavro.parse_schema(json.loads(schema, object_hook=_without_logical_type))
            rows = (
                fastavro.schemaless_reader(
                    block.bytes_, plain, handle_unicode_errors="backslashreplace"
                )
                for block in blocks
                for _ in range(block.num_records)
            )
            fastavro.writer(copy, json.loads(schema), edited(rows, edits, self._changed_record))


def _without_logical_type(schema: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in schema.items() if key != "logicalType"}


class SqliteFile(RowFile):
    @contextlib.contextmanager
    def _table(self) -> Iterator[tuple[str, list[str], sqlite3.Cursor]]:
        with sqlite.opened(self.path, self.storage) as base:
            table = sqlite.choose_table(base, self.decoder, self.path)
            names = sqlite.column_names(base, table)
            yield table, names, sqlite.select(base, table, names)

    def batches(self) -> Iterator[Batch]:
        with self._table() as (_, names, cursor):
            positions = self.decoder.wanted.positions(names, self.path)
            for rows in in_batches(cursor):
                picked = [[row[at] for at in positions.values()] for row in rows]
                yield self._batch(picked, positions, rows)

    def write(self, target: Path, edits: Edits) -> None:
        """Of that one table. Its columns get no type, so that each cell keeps its own."""
        with (
            self._table() as (table, names, cursor),
            contextlib.closing(sqlite3.connect(target)) as copy,
        ):
            positions = self.decoder.wanted.positions(names, self.path)
            table, *columns = ('"{}"'.format(name.replace('"', '""')) for name in (table, *names))
            copy.execute(f"create table {table} ({', '.join(columns)})")
            copy.executemany(
                f"insert into {table} values ({', '.join('?' * len(names))})",
                edited(cursor, edits, functools.partial(changed_fields, positions=positions)),
            )
            copy.commit()
