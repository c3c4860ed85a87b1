"""What a log format is."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from beam_dp.logs.pieces import Task
from beam_dp.logs.rows import Decoder
from beam_dp.storage.local import Storage

SIGNATURE_BYTES = 16
SAMPLE_ROWS = 5000
_STAMP = re.compile(r"\d:\d\d|\d[-/.T]\d+[-/.Z]|^\d{12}")
_DATED = re.compile(
    r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|1\d{9}|[3-5]\d{4}(\.\d+)?$|.{0,20}\b(19|20)\d\d\b.*\d:\d\d"
)


@dataclasses.dataclass(frozen=True)
class Split:
    """A part of a file that one worker reads. The format gives `start` and `stop` their unit."""

    path: str
    size: int  # of the whole file
    start: int = 0
    stop: int | None = None
    member: str | None = None  # of an archive


def _is_like(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row has a clock or a date, with one of the same form under it.

    Then it is no header, and its cells must not be drafted as the names of columns.
    """
    pairs = (pair for other in below for pair in zip(row, other))
    forms = (
        [re.sub(r"\d+", "0", cell) for cell in pair] for pair in pairs if _STAMP.search(pair[0])
    )
    return any(own == other for own, other in forms)


@dataclasses.dataclass(frozen=True)
class Sample:
    """The first rows of a file, from which `init` drafts a spec."""

    names: Sequence[str]
    rows: Sequence[Sequence[Any]]
    keys: dict[str, Any] = dataclasses.field(default_factory=dict)  # of `input`, that it needs
    has_twins: bool = False  # whether another sheet, table or array has the same columns

    def beside(self, others: Iterable["Sample"]) -> "Sample":
        """Knowing of the file's other tables."""
        has_twins = any(set(other.names) == set(self.names) for other in others)
        return dataclasses.replace(self, has_twins=has_twins)

    @staticmethod
    def of_records(records: Sequence[Mapping[str, Any]]) -> "Sample":
        names = list({name: 0 for record in records for name in record})
        return Sample(names, [[record.get(name) for name in names] for record in records])

    @staticmethod
    def of_grid(grid: Sequence[Sequence[Any]], **keys: Any) -> "Sample":
        """The header is the fullest line of words above the first row with a time in it."""
        texts = [["" if cell is None else str(cell).strip() for cell in row] for row in grid[:100]]
        fill = [sum(map(bool, row)) for row in texts]
        usual = Counter(n for n in fill[::-1] if n > 1).most_common(1) or [(1, 0)]
        is_dated = [
            any(map(_DATED.match, row)) and 2 * n > usual[0][0] for row, n in zip(texts, fill)
        ]
        first = next((i for i in range(len(texts)) if all(is_dated[i : i + 2])), min(len(texts), 1))
        first = next((i for i in range(first, len(texts)) if fill[i] > 1), first)
        wide = [
            i
            for i in range(first)
            if fill[i] > 1
            and not (is_dated[i] or _is_like(texts[i], texts[i + 1 : i + 2]))
            and any(c.isalnum() for c in "".join(texts[i]))
        ]
        if not wide:
            names = [f"column{n + 1}" for n in range(max(map(len, texts[first:]), default=0))]
            return Sample(names, grid[first:], keys | {"columns": names})
        header = next(i for i in wide if fill[i] >= max(fill[j] for j in wide) - 1)
        names = [name or f"column{number}" for number, name in enumerate(texts[header], 1)]
        return Sample(names, grid[first:], keys)


@dataclasses.dataclass(frozen=True)
class Format:
    """A reader must give the same events however the file is split."""

    recognises: Callable[[bytes], bool]  # from a file's first `SIGNATURE_BYTES`
    read: Callable[[Split, Decoder, Storage], Iterator[Task]]
    sample: Callable[[str, Storage], Sample]
    # A whole file, into parts of about so many bytes.
    split: Callable[[Split, Storage, int], list[Split]] = lambda file, *_: [file]
