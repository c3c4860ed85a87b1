"""Events that come as typed columns: Arrow tables and data frames."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from beam_dp.errors import BeamDpError
from beam_dp.logs import cells
from beam_dp.logs.columns import find_columns
from beam_dp.logs.pieces import Piece, make_piece, refuse_misfits
from beam_dp.logs.rows import Columns, Decoder

BATCH_ROWS = 1 << 18
_PLACE = "the table"
_OBJECTS = ("object", str(object))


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
    return refuse_misfits(table_pieces(table, decoder))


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
    positions = find_columns(decoder.spec, list(map(str, names)), _PLACE)
    if len(lengths := {len(columns[i]) for i in positions.values()}) > 1:
        raise BeamDpError(f"{_PLACE}: the columns differ in length. Give each a value per row.")
    for first in range(0, lengths.pop(), BATCH_ROWS):
        batch = {n: _to_arrow(columns[i][first : first + BATCH_ROWS]) for n, i in positions.items()}
        yield decode_batch(decoder, batch, _PLACE, first)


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
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
