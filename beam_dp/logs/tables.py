"""Events that come as typed columns: Arrow tables and data frames."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from beam_dp.errors import BeamDpError
from beam_dp.logs import cells, records
from beam_dp.logs.pieces import Piece, Task, make_piece, refuse_misfits
from beam_dp.logs.rows import Columns, Decoder

BATCH_ROWS, OBJECT_ROWS = 1 << 18, 1 << 15
_PLACE = "the table"
_OBJECTS = ("object", str(object))


def batch_rows(decoder: Decoder) -> int:
    """A row of a wide table is an event for each of its sensors."""
    return max(2 * BATCH_ROWS // max(len(decoder.wanted.optional), 2), 1)


def decode_batch(
    decoder: Decoder, columns: Columns, place: str, first: int, size: int = 0
) -> Piece:
    """`first` is the number of rows before the batch, and `size` its share of a file."""
    piece = make_piece(
        decoder.decode(columns, place), lambda row: f"{place}, row {first + row + 1}"
    )
    piece.size = size
    return piece


def read_table(table: Any, decoder: Decoder) -> Iterator[Piece]:
    """An Arrow table or batch, a pandas DataFrame, or anything that `pyarrow.table` takes."""
    return refuse_misfits(table_pieces(table, decoder), decoder.spec)


def table_pieces(table: Any, decoder: Decoder) -> Iterator[Piece]:
    if hasattr(table, "reset_index"):
        table = table.reset_index(drop=not any(table.index.names))
        columns = [table.iloc[:, i].array for i in range(table.shape[1])]
        names = list(table.columns)
    elif isinstance(table, dict):
        names, columns = list(table), list(table.values())
    else:
        try:
            table = pa.table(table)
        except (TypeError, ValueError):
            raise BeamDpError(
                f"Cannot read events from a {type(table).__name__}. Pass an Arrow table or a "
                "DataFrame."
            ) from None
        names, columns = table.column_names, table.columns
    paths = decoder.wanted.paths(list(map(str, names)), _PLACE)
    if len(lengths := {len(columns[i]) for i, _ in paths.values()}) > 1:
        raise BeamDpError(f"{_PLACE}: the columns differ in length. Give each a value per row.")
    size = batch_rows(decoder)
    for first in range(0, lengths.pop(), size):
        batch = {
            n: _part(columns[i][first : first + size], steps) for n, (i, steps) in paths.items()
        }
        yield decode_batch(decoder, batch, _PLACE, first)


def record_tasks(
    found: Iterable[Any], decoder: Decoder, place: str, size: int = 0
) -> Iterator[Task]:
    """For a format whose rows are mappings. `size` is the bytes that they stand for."""

    def decode(batch: list[Any], first: int) -> Piece:
        rows = [i for i, record in enumerate(batch, first) if isinstance(record, Mapping)]
        others = sorted(set(range(first, first + len(batch))) - set(rows))
        objects = [batch[i - first] for i in rows]
        piece = make_piece(
            decoder.decode(records.to_columns(objects, decoder.wanted), place),
            lambda row: f"{place}, row {row + 1}",
            rows,
            [(row, records.NOT_AN_OBJECT) for row in others],
        )
        if 2 * piece.decoded.notes["bad_rows"] > len(batch):
            piece.misfit = missing_field(objects[:100], decoder, place) or piece.misfit
        piece.size = 0 if first else size
        return piece

    rest, count = iter(found), min(batch_rows(decoder), OBJECT_ROWS)
    for number, batch in enumerate(iter(lambda: list(itertools.islice(rest, count)), [])):
        yield functools.partial(decode, batch, number * count)


def missing_field(objects: Sequence[Mapping[str, Any]], decoder: Decoder, place: str) -> str | None:
    """The message for a field that the spec names and none of some records has."""
    names = list({key: 0 for each in objects for key in records.flattened(each)})
    try:
        decoder.wanted.positions(names, place)
    except BeamDpError as error:
        return str(error)
    return None


def _part(column: Any, steps: Sequence[str]) -> pa.Array:
    if steps and not isinstance(column, pa.Array | pa.ChunkedArray):
        return cells.from_objects([records.look_up(value, steps) for value in column])
    return records.descend(_to_arrow(column), steps)


def _to_arrow(column: Any) -> pa.Array:
    """Arrow would pick one type for Python objects from all of them, so it is not asked."""
    if not isinstance(column, pa.Array | pa.ChunkedArray):
        kind = getattr(column, "dtype", object)
        if str(getattr(getattr(kind, "categories", None), "dtype", kind)) in _OBJECTS:
            return cells.from_objects(list(column))
        try:
            column = pa.array(column, from_pandas=True)
        except (pa.ArrowException, UnicodeError):
            return cells.from_objects(list(column))
    if not isinstance(column, pa.ChunkedArray):
        return column
    try:
        return column.combine_chunks()
    except pa.ArrowInvalid:
        if pa.types.is_dictionary(column.type):  # with a null, or more values than its index holds
            return pa.concat_arrays([chunk.dictionary_decode() for chunk in column.chunks])
        return cells.from_objects(cells.to_objects(column))
