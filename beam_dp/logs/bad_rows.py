"""Keeps track of which rows of a batch are bad, and why."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from beam_dp.logs import cells
from beam_dp.logs.values import as_text

ROUNDED = "was stored as a float, which has lost digits. Export ids as text or as integers"
_NOT_SKIPPED = (
    "Such a row is never skipped, because the person who makes 999 into 1,000 would then remove "
    "all the others"
)


class Faults:
    """The checks that rows have failed. A cause is worded only for a row that is reported."""

    def __init__(self, columns: Mapping[str, pa.Array]) -> None:
        self._columns = columns
        self.unskippable: tuple[int, str] | None = None
        self._checks: list[tuple[np.ndarray, Callable[[str], str], tuple[str, ...]]] = []

    def add(self, rows: np.ndarray, explain: Callable[[str], str], *names: str) -> None:
        """`explain` gets the text of the row's cells in the columns `names`."""
        self._checks.append((rows, explain, names))

    def add_missing(self, rows: np.ndarray, what: str, name: str) -> None:
        self.add(rows, lambda _: f"the {what} in '{name}' is missing. Fill it in")

    def add_rounded(self, rows: np.ndarray, what: str, name: str) -> None:
        self.add(rows, lambda text: f"the {what} {text} in '{name}' {ROUNDED}", name)

    def forbid_skipping(self, rows: np.ndarray, explain: Callable[[str], str], name: str) -> None:
        if rows.any() and not self.unskippable:
            row = int(rows.argmax())
            self.unskippable = row, f"{explain(self._text(row, [name]))}. {_NOT_SKIPPED}"

    def rows(self) -> np.ndarray:
        return functools.reduce(np.logical_or, (rows for rows, _, _ in self._checks))

    def cause(self, row: int) -> str:
        _, explain, names = next(check for check in self._checks if check[0][row])
        return explain(self._text(row, names))

    def _text(self, row: int, names: Sequence[str]) -> str:
        own = (cells.to_text(self._columns[name].take([int(row)]))[0] for name in names)
        return " ".join(as_text(cell.as_py())[:60] for cell in own).strip()
