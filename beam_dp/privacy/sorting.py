"""Sorting rows by several columns, quickly."""

import math

import numpy as np


def starts(*columns: np.ndarray) -> np.ndarray:
    """Marks the sorted rows that differ from the row before."""
    changed = np.zeros(len(columns[0]), bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return changed


def order_by(*columns: np.ndarray) -> np.ndarray:
    """Sorts by integer columns, the first foremost. Where they fit, they become one key."""
    lows = [int(column.min()) for column in columns]
    spans = [int(column.max()) - low + 1 for column, low in zip(columns, lows)]
    if math.prod(spans) >= 1 << 63:
        return np.lexsort(columns[::-1])
    key = np.zeros(len(columns[0]), np.int64)
    for column, low, span in zip(columns, lows, spans):
        if span > 1:
            key *= span
            key += column - low
    return np.argsort(key)


def ranks(digests: np.ndarray) -> np.ndarray:
    """Integers from 0 that are equal where the 16-byte digests are."""
    words = np.ascontiguousarray(digests).view("<u8").reshape(-1, 2)
    if not words.any():
        return np.zeros(len(words), np.int64)
    order = np.argsort(words[:, 0])
    first, second = (starts(half[order]) for half in words.T)
    if (second > first).any():  # two digests share their first half
        order = np.lexsort(words.T)
        first = starts(*words[order].T)
    numbers = np.empty(len(words), np.int64)
    numbers[order] = np.cumsum(first) - 1
    return numbers
