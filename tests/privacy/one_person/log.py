"""How a logger turns events into files."""

import dataclasses
from collections.abc import Callable
from random import Random

from tests.privacy.one_person.world import Event


@dataclasses.dataclass
class Row:
    cells: dict
    seed: int
    event: Event | None = None  # None if the row stands for many people
    file: str = "log"
    damage: Callable[[str, str], str] | None = None  # its broken line, from line and delimiter
    copies: int = 1
    aside: dict | None = None  # an entry that it causes in another table of the same file

    @property
    def is_odd(self):
        return bool(self.event and self.event.is_odd)


@dataclasses.dataclass
class Log:
    keys: dict = dataclasses.field(default_factory=dict)  # the spec's `input`
    # Each column's type: text, int, float, local (a time with no zone) or instant.
    columns: dict = dataclasses.field(default_factory=dict)
    titles: dict = dataclasses.field(default_factory=dict)  # other names in the header
    files: tuple = ("log",)
    to_rows: Callable[[list[Event]], list[Row]] = None
    edits: list[Callable[[Row, Random], None]] = dataclasses.field(default_factory=list)
    has_own_rows: bool = False  # whether each row comes from one person
    has_local_times: bool = False
    weight: int = 1  # how many events the limits must allow for each of a person's
    fits_spec: bool = True  # if not, the job may stop at the first row that shows it
    is_typed: bool = False  # whether the format holds each cell to its column's type
    render: Callable[[list[Row], dict], object] = None  # rows and columns to a file's content
    as_text: Callable[[list[Row], dict], str] | None = None  # the same, where a file is text
    pack: Callable[[bytes], bytes] = lambda content: content

    def rows(self, events):
        rows = self.to_rows(events)
        for row in rows:
            dice = Random(row.seed)
            for edit in self.edits:
                edit(row, dice)
        return [row for row in rows for _ in range(row.copies)]

    def write(self, events):
        """The content of each file."""
        rows = self.rows(events)
        return {
            name: self.pack(self.render([row for row in rows if row.file == name], self.columns))
            for name in self.files
        }
