"""Spreads rows over keys, so that all rows of one person meet at one of them."""

from collections.abc import Iterator, Sequence

import numpy as np

from beam_dp.privacy import bounding
from beam_dp.spec.types import Spec

IN_A_STREAM = 8  # savepoints depend on this number
_LEAST, _MOST, _LOG_BYTES_EACH = 16, 1 << 14, 1 << 22

# Most of a row is usually zero. So a batch job shuffles only the other words, and their places.
Packed = Sequence[np.ndarray]
_WORDS = bounding.ROW.itemsize // 4


def for_log(size: int) -> int:
    """How many a log of so many bytes gets. A bucket's share stays the same as the log grows."""
    return int(np.clip(size // _LOG_BYTES_EACH, _LEAST, _MOST))


def split(rows: np.ndarray, spec: Spec, buckets: int) -> list[np.ndarray]:
    return _shares(rows, bounding.buckets_of(rows, buckets, spec), buckets)


def _shares(rows: np.ndarray, homes: np.ndarray, buckets: int) -> list[np.ndarray]:
    homes = homes.astype(np.uint16)
    in_order = rows.take(np.argsort(homes, kind="stable"), axis=0)
    return np.split(in_order, np.cumsum(np.bincount(homes, minlength=buckets))[:-1])


def split_and_pack(rows: np.ndarray, spec: Spec, buckets: int) -> Iterator[tuple[int, Packed]]:
    """The shares that are not empty, each with the number of its bucket."""
    if len(rows):
        words = rows.view(np.uint32).reshape(len(rows), _WORDS)
        used = np.flatnonzero(np.bitwise_or.reduce(words))
        shares = _shares(
            words.take(used, axis=1), bounding.buckets_of(rows, buckets, spec), buckets
        )
        yield from ((bucket, (used, own)) for bucket, own in enumerate(shares) if len(own))


def unpack(share: Packed | np.ndarray) -> np.ndarray:
    if isinstance(share, np.ndarray):
        return share
    words = np.zeros((len(share[1]), _WORDS), np.uint32)
    words[:, share[0]] = share[1]
    return words.view(bounding.ROW)[:, 0]
