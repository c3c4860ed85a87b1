"""Reads ids and counts from columns of any type. Python works per distinct value, not per row."""

import contextlib
import hashlib
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from beam_dp.spec import limits

UNKNOWN, MISSING, AMBIGUOUS = -1, -2, -3
_NUMBER = re.compile(r"[+-]?(\d{1,30}([.,]\d{0,30})?|[.,]\d{1,30})([eE][+-]?\d\d?)?", re.ASCII)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,' ]\d{3})+", re.ASCII)
_WHOLE = re.compile(r"(-?\d+)\.0+", re.ASCII)
_SMALL_INTEGERS = 1 << 12


def as_text(value: Any) -> str:
    """An id as text, the same whether a file stores it as a number or as text."""
    if value is None or value != value:
        return ""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    text = str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
    return unicodedata.normalize("NFC", text.strip())


def distinct(column: pa.Array) -> tuple[list[Any], np.ndarray]:
    """The distinct values, and each row's place among them."""
    if pa.types.is_integer(column.type) and len(column) > _SMALL_INTEGERS and not column.null_count:
        values = column.to_numpy()
        if values.min() >= 0 and values.max() < _SMALL_INTEGERS:
            return list(range(int(values.max()) + 1)), values
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    values, places = encoded.dictionary.to_pylist(), encoded.indices
    if places.null_count:
        values, places = [*values, None], places.cast(pa.int64()).fill_null(len(values))
    return values, places.to_numpy()


def map_distinct(column: pa.Array, convert: Callable[[Any], Any], dtype: Any) -> np.ndarray:
    values, places = distinct(column)
    return np.array([convert(value) for value in values], dtype).take(places)


class Names:
    """Matches a file's values with names from the spec.

    Text must match as typed. A number has lost its spelling, so 7 also matches `007`.
    """

    def __init__(self, names: list[str]) -> None:
        self._texts = {as_text(name): number for number, name in enumerate(names)}
        self._numbers: dict[Decimal, int] = {}
        for number, name in enumerate(names):
            if _NUMBER.fullmatch(name) and "," not in name:
                self._numbers[Decimal(name)] = (
                    AMBIGUOUS if Decimal(name) in self._numbers else number
                )
        self._flags = {name.lower(): number for number, name in enumerate(names)}

    def __call__(self, value: Any) -> int:
        text = as_text(value)
        if not text:
            return MISSING
        if isinstance(value, bool):
            return self._flags.get(text.lower(), self._flags.get(str(int(value)), UNKNOWN))
        if text in self._texts:
            return self._texts[text]
        if isinstance(value, int | float | Decimal):
            return self._numbers.get(Decimal(text), UNKNOWN)
        whole = _WHOLE.fullmatch(text)
        return self._texts.get(whole[1], UNKNOWN) if whole else UNKNOWN


def _count(value: Any) -> int:
    text = str(int(value)) if isinstance(value, bool) else as_text(value)
    if not _NUMBER.fullmatch(text) or (isinstance(value, str) and _THOUSANDS.fullmatch(text)):
        return -1
    number = Decimal(text.replace(",", "."))
    return int(number) if 0 <= number <= limits.COUNT and number == int(number) else -1


def parse_counts(column: pa.Array) -> np.ndarray:
    """Each row's count, or -1."""
    if pa.types.is_integer(column.type):
        with contextlib.suppress(pa.ArrowInvalid):
            values = column.cast(pa.int64()).fill_null(-1).to_numpy()
            return np.where(values > limits.COUNT, -1, values)
    return map_distinct(column, _count, np.int64)


def count_cause(name: str, text: str) -> str:
    if _THOUSANDS.fullmatch(text):
        return f"the count {text!r} in '{name}' may mean thousands or decimals. Write digits only"
    what = f"is {text!r}" if text else "is missing"
    return f"the count in '{name}' {what}. Make it a whole number from 0 to {limits.COUNT:,}"


def digest(value: Any) -> bytes:
    # 7, "7.0" and "007" are one id. Were they three, one person would get three allowances.
    text = as_text(value)
    if digits := re.fullmatch(r"0*(\d+)(\.0+)?", text, re.ASCII):
        text = digits[1]
    return (
        hashlib.blake2b(text.encode("utf-8", "replace"), digest_size=16).digest() if text else b""
    )
