"""Columns whose cells are each read on their own.

A file's schema, or a DataFrame's dtype, gives all cells of a column one type. Python objects have
no schema, so each keeps its own type, and a mixed column is an Arrow union.
"""

import contextlib
import datetime as dt
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NAIVE, _AWARE = pa.timestamp("us"), pa.timestamp("us", "UTC")
_PLAIN = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
_SMALL_INTEGERS = 1 << 12


def _typed(value: Any) -> tuple[pa.DataType, Any]:
    """The Arrow type that holds a value without loss, and the value in a form for it."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    elif isinstance(value, np.float32):
        return pa.float32(), value
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Decimal) and value.is_finite() and abs(value.adjusted()) < 40:
        value = int(value) if value == int(value) else value
    # pandas' missing values, by name, as pandas is optional.
    if value is None or isinstance(value, dict | list) or type(value).__name__[:2] in ("NA", "Na"):
        return pa.string(), None
    if isinstance(value, dt.datetime):
        return _NAIVE if value.utcoffset() is None else _AWARE, value
    if isinstance(value, dt.date):
        return pa.date32(), value
    if isinstance(value, bytes):
        return pa.binary(), value
    if isinstance(value, bool | float):
        return _PLAIN[bool if isinstance(value, bool) else float], value
    if isinstance(value, int) and -(2**63) <= value < 2**63:
        return pa.int64(), value
    if isinstance(value, int) and value.bit_length() > 1024:
        return pa.float64(), math.inf  # too long to be written out
    return pa.string(), str(value).encode("utf-8", "backslashreplace").decode()


def from_objects(values: Sequence[Any]) -> pa.Array:
    kinds = set(map(type, values)) - {type(None)}
    if len(kinds) <= 1 and (only := _PLAIN.get(next(iter(kinds), str))):
        with contextlib.suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values, only)
    children: dict[pa.DataType, tuple[int, list[Any]]] = {}
    codes, offsets = [], []
    for kind, value in map(_typed, values):
        code, child = children.setdefault(kind, (len(children), []))
        codes.append(code)
        offsets.append(len(child))
        child.append(value)
    arrays = [pa.array(child, kind) for kind, (_, child) in children.items()]
    if len(arrays) == 1:
        return arrays[0]
    return pa.UnionArray.from_dense(
        pa.array(codes, pa.int8()), pa.array(offsets, pa.int32()), arrays
    )


def _flattened(column: pa.UnionArray) -> tuple[list[pa.Array], np.ndarray]:
    """The children of a union, and each row's place when they are laid end to end."""
    children = [column.field(i) for i in range(column.type.num_fields)]
    starts = np.cumsum([0, *map(len, children)])
    return children, starts[column.type_codes.to_numpy()] + column.offsets.to_numpy()


def by_type(column: pa.Array, read: Callable[[pa.Array], np.ndarray]) -> np.ndarray:
    """Applies a reader of columns of one type to a column that may mix types."""
    if not pa.types.is_union(column.type):
        return read(column)
    children, places = _flattened(column)
    return np.concatenate([read(child) for child in children])[places]


def _cell(scalar: pa.Scalar) -> Any:
    try:
        return scalar.as_py()
    except UnicodeError:
        if isinstance(scalar, pa.ExtensionScalar):
            return _cell(scalar.value)
        return scalar.as_buffer().to_pybytes() if isinstance(scalar, pa.BinaryScalar) else None
    except (OverflowError, ValueError):  # a date that Python cannot hold
        return None


def to_objects(column: pa.Array) -> list[Any]:
    with contextlib.suppress(OverflowError, ValueError):
        return list(column.to_pylist())
    return [_cell(scalar) for scalar in column]


def to_text(column: pa.Array) -> pa.Array:
    """Valid UTF-8 for every cell."""
    if pa.types.is_union(column.type):
        children, places = _flattened(column)
        return pa.concat_arrays([to_text(child) for child in children]).take(places)
    if pa.types.is_dictionary(column.type):
        return to_text(column.dictionary).take(column.indices)
    if isinstance(column, pa.ExtensionArray):
        return pa.array([v if v is None else str(v) for v in to_objects(column)], pa.string())
    if pa.types.is_float64(column.type):
        # One missing cell makes floats of a column's integers, which Arrow would write as 2.4e+11.
        is_whole = pc.and_(pc.equal(column, pc.floor(column)), pc.less(pc.abs(column), 2.0**53))
        digits = pc.if_else(is_whole, column, None).cast(pa.int64()).cast(pa.string())
        return pc.coalesce(digits, column.cast(pa.string()))
    with contextlib.suppress(pa.ArrowInvalid):
        text = column.cast(pa.string())
        text.validate(full=True)
        return text

    def written(cell: pa.Array) -> str | None:
        if isinstance(value := _cell(cell[0]), bytes):
            return value.decode("utf-8", "backslashreplace")
        with contextlib.suppress(pa.ArrowInvalid):
            return cell.cast(pa.string())[0].as_py()
        return None

    return pa.array([written(column.slice(i, 1)) for i in range(len(column))], pa.string())


def distinct(column: pa.Array) -> tuple[list[Any], np.ndarray]:
    """The distinct values, and each row's place among them."""
    if pa.types.is_union(column.type):
        children, rows = _flattened(column)
        values: list[Any] = []
        places = []
        for own, at in map(distinct, children):
            places.append(at.astype(np.int64) + len(values))
            values += own
        return values, np.concatenate(places)[rows]
    if isinstance(column, pa.ExtensionArray):  # such as a UUID
        column = to_text(column)
    if pa.types.is_integer(column.type) and len(column) > _SMALL_INTEGERS and not column.null_count:
        numbers = column.to_numpy()
        if numbers.min() >= 0 and numbers.max() < _SMALL_INTEGERS:
            return list(range(int(numbers.max()) + 1)), numbers
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    values, indices = to_objects(encoded.dictionary), encoded.indices
    if pa.types.is_float32(encoded.dictionary.type):
        values = [v if v is None else np.float32(v) for v in values]
    if indices.null_count:
        values, indices = [*values, None], indices.cast(pa.int64()).fill_null(len(values))
    return values, indices.to_numpy()


def map_distinct(column: pa.Array, convert: Callable[[Any], Any], dtype: Any) -> np.ndarray:
    """Python works once per distinct value, not per row."""
    values, places = distinct(column)
    return np.array([convert(value) for value in values], dtype).take(places)
