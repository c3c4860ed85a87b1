"""Reads names, ids and counts from cells of any type."""

import contextlib
import hashlib
import re
import unicodedata
from collections import Counter
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from beam_dp.logs.cells import distinct, map_distinct
from beam_dp.spec import limits

UNKNOWN, MISSING, AMBIGUOUS = -1, -2, -3
_NUMBER = re.compile(r"[+-]?(\d{1,30}([.,]\d{0,30})?|[.,]\d{1,30})([eE][+-]?\d\d?)?", re.ASCII)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,' ]\d{3})+", re.ASCII)
_WHOLE = re.compile(r"(-?\d+)\.0+", re.ASCII)
_DIGITS = re.compile(r"(0*)([1-9]\d*|0)(?:\.0+)?", re.ASCII)
_FLOAT_TEXT = re.compile(r"-?(?:\d(?:[.,]\d+)?[eE]\+\d+|(\d+\.0+))", re.ASCII)


def as_text(value: Any) -> str:
    """An id as text, the same whether a file stores it as a number or as text."""
    if value is None or value != value:
        return ""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    whole = isinstance(value, float | np.float32) and value.is_integer()
    text = str(int(value)) if whole else str(value)
    return unicodedata.normalize("NFC", text.strip())


def is_rounded(value: Any) -> bool:
    """Whether this is a float, or text made of one, with fewer digits than the id that it was."""
    if isinstance(value, float | np.float32):
        return bool(abs(float(value)) >= (2.0**53 if isinstance(value, float) else 2.0**24))
    found = isinstance(value, str) and _FLOAT_TEXT.fullmatch(value.strip())
    return bool(found and (not found[1] or abs(float(value)) >= 2.0**53))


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
        if not isinstance(value, str) and is_rounded(value):
            return AMBIGUOUS
        if text in self._texts:
            return self._texts[text]
        if isinstance(value, int | float | np.float32 | Decimal):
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


def _digest(value: Any, ignore_zeros: bool) -> bytes:
    if not isinstance(value, bytes):  # bytes are taken as they are, so that no two merge
        text = as_text(value)
        if digits := _DIGITS.fullmatch(text):
            text = digits[2] if ignore_zeros else digits[1] + digits[2]
        value = text.encode("utf-8", "backslashreplace")
    return hashlib.blake2b(value, digest_size=16).digest() if value else b""


def read_ids(
    column: pa.Array, ignore_zeros: bool, notes: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's digest, which is empty for no id, and the rows whose ids have lost digits."""
    found, places = distinct(column)
    digests = np.array([_digest(value, ignore_zeros) for value in found], "S16")
    if not ignore_zeros:
        spelt = {m.group(1, 2) for v in found if (m := _DIGITS.fullmatch(as_text(v)))}
        notes["padded_ids"] += sum(bool(zeros) for zeros, _ in spelt)
        notes["twin_ids"] += len(spelt) - len({number for _, number in spelt})
        notes["numeric_ids"] += any(isinstance(value, int | float) for value in found)
    return digests.take(places), np.array(list(map(is_rounded, found)), bool).take(places)
