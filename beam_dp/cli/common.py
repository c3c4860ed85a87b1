"""What several commands need."""

import argparse
import contextlib
import json
import logging
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from beam_dp.errors import printable
from beam_dp.progress import counting
from beam_dp.spec.types import Spec
from beam_dp.storage.local import Storage, is_remote
from beam_dp.store.model import Model

if TYPE_CHECKING:
    from beam_dp.logs.pieces import Piece

LOG = logging.getLogger("beam_dp")


def storage_for(*paths: str) -> Storage:
    """Imports Beam only for a path that needs it."""
    if any(map(is_remote, paths)):
        from beam_dp.transforms.runtime.storage import STORAGE

        return STORAGE
    return Storage()


def load_model(arguments: argparse.Namespace) -> Model | None:
    return Model.from_file(arguments.model) if arguments.model else None


@contextlib.contextmanager
def progress(total_bytes: int) -> Iterator[Callable[[int], object]]:
    """A bar for the reading, and then a clock for what comes after it."""
    with counting("Reading", total_bytes, unit="B", unit_scale=True) as bar:
        left = 0.99 * total_bytes

        def advance(size: int) -> None:
            nonlocal left
            bar(size)
            if (left := left - size) <= 0:
                bar.go_on_to("Filtering")

        yield advance


def read_log(spec: Spec, patterns: Sequence[str], history: bool = False) -> Iterator["Piece"]:
    """Reads in this process, with no Beam."""
    from beam_dp.logs import reading
    from beam_dp.logs.rows import Decoder

    storage = storage_for(*patterns)
    files = reading.find_files(patterns, storage)
    reading.warn_of_copies(files, storage)
    with progress(sum(files.values())) as advance:
        for piece in reading.read_files(files, Decoder(spec, history), storage):
            advance(piece.size)
            yield piece


def print_json(document: Any) -> None:
    lines = json.dumps(document, indent=2, ensure_ascii=False).split("\n")
    print(*map(printable, lines), sep="\n")


def print_text(text: str) -> None:
    print(textwrap.fill(printable(text), 96, break_on_hyphens=False, break_long_words=False))


def print_table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> None:
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows)]
    for row in rows:
        cells = [
            c.ljust(w) if i < text_columns else c.rjust(w)
            for i, (c, w) in enumerate(zip(row, widths))
        ]
        print(("  " + "  ".join(cells)).rstrip())
