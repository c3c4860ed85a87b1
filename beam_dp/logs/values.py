"""Reads names, ids and counts from cells of any type."""

import contextlib
import hashlib
import re
import unicodedata
from collections import Counter
from decimal import ROUND_HALF_UP, Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from beam_dp.logs.cells import distinct, map_distinct
from beam_dp.privacy.counting import MILLION, Ids, marked
from beam_dp.privacy.shared_rows import are_shared
from beam_dp.spec import limits
from beam_dp.spec.types import THOUSANDS, Input

UNKNOWN, MISSING, AMBIGUOUS = -1, -2, -3
BAD_COUNT, DOUBTFUL_COUNT = -1, -2
_NUMBER = re.compile(r"[+-]?(\d{1,30}([.,]\d{0,30})?|[.,]\d{1,30})([eE][+-]?\d\d?)?", re.ASCII)
_GROUPED = re.compile(
    r"[1-9]\d{0,2}(?P<mark>[.,'’ \u00a0\u202f\u2009])\d{3}(?:(?P=mark)\d{3})*"
    r"(?P<rest>(?!(?P=mark))[.,]\d+)?",
    re.ASCII,
)
_POINT_OR_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}", re.ASCII)
_WHOLE = re.compile(r"(-?\d+)\.0+", re.ASCII)
_DIGITS = re.compile(r"(0*)([1-9]\d*|0)(?:\.0+)?", re.ASCII)
_FLOAT_TEXT = re.compile(r"-?(?:\d(?:[.,]\d+)?[eE]\+\d+|(\d+\.0+))", re.ASCII)
_DECIMALS = Input(round_counts=True)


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
        self._loose = {_loose(name): name for name in names if _loose(name)}
        self._found: dict[str | int, int] = {}

    def near(self, value: Any) -> str | None:
        """For a value that matches no name: one that differs only in case, marks or zeros."""
        return self._loose.get(_loose(as_text(value))) if isinstance(value, str) else None

    def __call__(self, value: Any) -> int:
        if type(value) not in (str, int):  # other values can be equal, and yet be spelt differently
            return self._find(value)
        if (number := self._found.get(value)) is None:
            number = self._find(value)
            if len(self._found) < 2 * len(self._texts):
                self._found[value] = number
        return number

    def _find(self, value: Any) -> int:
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
        return self._texts.get(without_decimals(text), UNKNOWN)


def without_decimals(text: str) -> str:
    """`7` for `7.0`."""
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def _loose(text: str) -> str:
    return re.sub(r"[\W_]+", "", text.casefold()).lstrip("0")


def as_number(value: Any, source: Input) -> Decimal | None:
    """None if it is no number, or if its mark could be for thousands or for decimals."""
    text = str(int(value)) if isinstance(value, bool) else as_text(value)
    if isinstance(value, str) and (found := _GROUPED.fullmatch(text)):
        mark, stated = found["mark"], THOUSANDS.get(source.thousands or "")
        if mark not in ".," or mark == stated or found["rest"] or text.count(mark) > 1:
            text = text.replace(mark, "")
        elif not (stated or (mark == "." and source.round_counts)):
            return None
    return Decimal(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def _limit(source: Input) -> int:
    if source.value and (source.max_count or limits.COUNT) > limits.VALUE_COUNT:
        return limits.VALUE_COUNT
    return limits.REGISTER if source.cumulative or source.max_count else limits.COUNT


def parse_counts(column: pa.Array, source: Input, notes: Counter[str]) -> np.ndarray:
    """Each row's count, `BAD_COUNT`, or `DOUBTFUL_COUNT` if its mark could mean two things."""
    most, counts = _limit(source), None

    def count(value: Any) -> int:
        number = as_number(value, source)
        if number is None:
            return DOUBTFUL_COUNT if _GROUPED.fullmatch(as_text(value)) else BAD_COUNT
        if not 0 <= number <= most:
            return BAD_COUNT
        if source.round_counts and not source.thousands and isinstance(value, str):
            notes["point_or_thousands"] += bool(_POINT_OR_THOUSANDS.fullmatch(value))
            notes["whole_hundreds"] += len(value) == 3 and value.isdecimal()
        if source.cumulative and source.round_counts:
            return _in_millionths(number) // MILLION  # `parse_millionths` has the rest
        # Rounding halves to even would let one more event add two.
        whole = int(number.to_integral_value(ROUND_HALF_UP))
        return whole if source.round_counts or number == whole else BAD_COUNT

    if pa.types.is_integer(column.type):
        with contextlib.suppress(pa.ArrowInvalid):
            counts = column.cast(pa.int64()).fill_null(BAD_COUNT).to_numpy()
            counts = np.where((counts < 0) | (counts > most), BAD_COUNT, counts)
    counts = map_distinct(column, count, np.int64) if counts is None else counts
    if source.cumulative:
        return counts
    if source.on_bad_rows == "skip" and are_shared(source) and counts.max(initial=0) > most // 2:
        # A count over the limit is left out. The counts below it fall off towards the limit, so
        # that the event which crosses it does not take all the others along.
        notes["near_limit"] += int(np.count_nonzero(counts > most // 2))
        counts = np.minimum(counts, most - counts)
    return np.minimum(counts, source.max_count) if source.max_count else counts


def _in_millionths(number: Decimal) -> int:
    return int((number * MILLION).to_integral_value(ROUND_HALF_UP))


def parse_millionths(column: pa.Array, source: Input) -> np.ndarray:
    """The decimals of each reading of a register."""

    def decimals(value: Any) -> int:
        return _in_millionths(as_number(value, source) or Decimal()) % MILLION

    return map_distinct(column, decimals, np.int64)


def parse_values(column: pa.Array) -> np.ndarray:
    """Each row's number, or NaN. A comma is for decimals unless it cannot be."""
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return np.array(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))

    def number(value: Any) -> float:
        found = as_number(value, _DECIMALS)
        return np.nan if found is None else float(found)

    return map_distinct(column, number, np.float64)


def count_cause(name: str, text: str, source: Input) -> str:
    number = as_number(text, source)
    if number is None and _GROUPED.fullmatch(text):
        return (
            f"the count {text!r} in '{name}' may mean thousands or decimals. Set "
            "input.thousands to comma or point"
        )
    what = f"is {text!r}" if text else "is missing"
    advice = f"Make it a whole number from 0 to {_limit(source):,}"
    if number is not None and 0 <= number <= _limit(source):
        advice += ", or set input.round_counts: true"
    return f"the count in '{name}' {what}. {advice}"


def read_ids(column: pa.Array, ignore_zeros: bool, notes: Counter[str]) -> tuple[Ids, np.ndarray]:
    """Each row's digest, which is empty for no id, and the rows whose ids have lost digits."""
    found, places = distinct(column)
    digests, rounded, spelt = [], np.zeros(len(found), bool), set()
    for number, value in enumerate(found):
        if type(value) is int:
            value = b"%d" % value
        elif not isinstance(value, bytes):  # bytes are taken as they are, so that no two merge
            text, rounded[number] = as_text(value), is_rounded(value)
            if digits := _DIGITS.fullmatch(text):
                spelt.add(digits.group(1, 2))
                text = digits[2] if ignore_zeros else digits[1] + digits[2]
            value = text.encode("utf-8", "backslashreplace")
        digests.append(hashlib.blake2b(value, digest_size=16).digest() if value else b"")
    if not ignore_zeros:
        notes["padded_ids"] += sum(bool(zeros) for zeros, _ in spelt)
        notes["twin_ids"] += len(spelt) - len({number for _, number in spelt})
        notes["numeric_ids"] += any(isinstance(value, int | float) for value in found)
    return Ids(np.array(digests, "S16"), places), marked(rounded, places)
