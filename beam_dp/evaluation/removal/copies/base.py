"""What the copies of all formats have in common."""

import abc
import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from beam_dp.logs import cells, records
from beam_dp.logs.columns import plain_name
from beam_dp.logs.rows import Columns, Decoder
from beam_dp.storage.local import Storage

T = TypeVar("T")
# For each column that changes, by the spec's name for it: the new cell, from the old one.
Changes = dict[str, Callable[[Any], Any]]
Edits = dict[int, Changes | None]  # by row; None takes the row out
BATCH_ROWS = 1 << 16


@dataclasses.dataclass(frozen=True, repr=False)
class Batch:
    columns: Columns  # those that the spec names
    texts: Sequence[pa.Array]  # all that the rows say, read or not

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


@dataclasses.dataclass
class RowFile(abc.ABC):
    path: str
    storage: Storage
    decoder: Decoder

    @abc.abstractmethod
    def batches(self) -> Iterator[Batch]:
        """All rows in order, good or bad."""

    @abc.abstractmethod
    def write(self, target: Path, edits: Edits) -> None:
        """A copy in the same format."""

    def _batch(self, picked: Sequence[Sequence[Any]], names: Iterable[str], rows: Any) -> Batch:
        return Batch(records.from_rows(picked, names), [cells.from_objects(list(map(str, rows)))])

    def _record_batches(self, found: Iterable[Any]) -> Iterator[Batch]:
        wanted = self.decoder.wanted
        for rows in in_batches(found):
            picked = [records.pick(r if isinstance(r, Mapping) else {}, wanted) for r in rows]
            yield self._batch(picked, wanted.keys, rows)

    def _changed_record(self, record: Any, changes: Changes) -> Any:
        record = copy.deepcopy(record)
        slots = dict(_slots(record))
        for name, change in changes.items():
            spellings = map(plain_name, self.decoder.wanted.spellings[name])
            if slot := next((slots[each] for each in spellings if each in slots), None):
                holder, key = slot
                holder[key] = change(holder[key])
        return record


def in_batches(rows: Iterable[T]) -> Iterator[list[T]]:
    rest = iter(rows)
    return iter(lambda: list(itertools.islice(rest, BATCH_ROWS)), [])


def edited(
    rows: Iterable[T], edits: Edits, change: Callable[[T, Changes], T], first: int = 0
) -> Iterator[T]:
    for number, row in enumerate(rows, first):
        if number not in edits:
            yield row
        elif (changes := edits[number]) is not None:
            yield change(row, changes)


def changed_fields(row: Sequence[Any], changes: Changes, positions: Mapping[str, int]) -> list[Any]:
    fields = list(row)
    for name, change in changes.items():
        if positions.get(name, len(fields)) < len(fields):
            fields[positions[name]] = change(fields[positions[name]])
    return fields


def _slots(value: Any, prefix: str = "") -> Iterator[tuple[str, tuple[Any, Any]]]:
    """Each dotted path into a record, with what holds its value and under which key."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            path = prefix + plain_name(str(key))
            yield path, (value, key)
            yield from _slots(value[key], path + ".")
