"""Sorting, adding up and joining rows of several columns, quickly."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # multiplying by it scatters 64-bit words


def starts(*columns: np.ndarray) -> np.ndarray:
    """Marks the sorted rows that differ from the row before."""
    changed = np.zeros(len(columns[0]), bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return changed


class _Key(NamedTuple):
    """Several integer columns packed into one, each as a digit whose base is its span."""

    values: np.ndarray
    lows: list[int]
    spans: list[int]


def _as_key(columns: Sequence[np.ndarray], spare_bits: int) -> _Key | None:
    lows = [int(column.min()) for column in columns]
    spans = [int(column.max()) - low + 1 for column, low in zip(columns, lows)]
    size = math.prod(spans) << spare_bits
    if size >= 1 << 63:
        return None
    key: np.ndarray = np.zeros(len(columns[0]), np.int32 if size < 1 << 31 else np.int64)
    for column, low, span in zip(columns, lows, spans):
        if span > 1:
            key *= span
            key += np.subtract(column, np.int64(low), dtype=key.dtype, casting="unsafe")
    return _Key(key, lows, spans)


def order_by(*columns: np.ndarray) -> np.ndarray:
    """Sorts by integer columns, the first foremost."""
    rows = len(columns[0])
    bits = rows.bit_length()
    if key := _as_key(columns, bits):
        # `sort` is several times as quick as `argsort`, so the row's number goes into the low bits.
        values = key.values << bits
        values |= np.arange(rows, dtype=values.dtype)
        values.sort()
        return (values & ((1 << bits) - 1)).astype(np.intp, copy=False)
    return np.argsort(key.values) if (key := _as_key(columns, 0)) else np.lexsort(columns[::-1])


def add_up(
    keys: Sequence[np.ndarray], amounts: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The distinct rows of `keys`, and each one's sums of `amounts`, or else its number of rows."""
    if not amounts and (key := _as_key(keys, 0)):
        key.values.sort()
        first = np.flatnonzero(starts(key.values))
        digits = np.unravel_index(key.values[first], key.spans)
        distinct = [digit + low for digit, low in zip(digits, key.lows)]
        return distinct, [np.diff(first, append=len(key.values))]
    order = order_by(*keys)
    keys = [column[order] for column in keys]
    first = np.flatnonzero(starts(*keys))
    sums = [np.add.reduceat(column[order], first) for column in amounts]
    return [column[first] for column in keys], sums or [np.diff(first, append=len(order))]


def ranks(digests: np.ndarray) -> np.ndarray:
    """Integers from 0 that are equal where the 16-byte digests are."""
    words = np.ascontiguousarray(digests).view("<u8").reshape(-1, 2)
    if not words.any():
        return np.zeros(len(words), np.int64)
    head = (words[:, 0] >> np.uint64(2 + len(words).bit_length())).view(np.int64)
    order = order_by(head)
    first = starts(head[order])
    if (starts(*words.take(order, 0).T) > first).any():  # two digests begin alike
        order = np.lexsort(words.T)
        first = starts(*words[order].T)
    numbers = np.empty(len(words), np.int64)
    numbers[order] = np.cumsum(first) - 1
    return numbers


def joined(tables: Sequence[np.ndarray], kind: np.dtype) -> np.ndarray:
    """Records end to end. numpy would copy them field by field, which is far slower."""
    assert all(table.dtype == kind for table in tables)
    whole = [np.ascontiguousarray(table).view(np.uint8) for table in tables]
    return np.concatenate([np.zeros(0, np.uint8), *whole]).view(kind)


def distinct(numbers: np.ndarray, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with the inverse, but quicker, for numbers from 0 up to `stop`."""
    if stop > len(numbers):
        return np.unique(numbers, return_inverse=True)
    seen = np.bincount(numbers, minlength=stop) > 0
    return np.flatnonzero(seen), (np.cumsum(seen) - 1)[numbers]
