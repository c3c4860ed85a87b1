"""What every reader makes of a piece of a log."""

import dataclasses
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence

from beam_dp.errors import BeamDpError, printable
from beam_dp.logs.bad_rows import ROUNDED
from beam_dp.logs.rows import Decoded
from beam_dp.spec.types import Spec

_EXAMPLES = 5
_MANY = 100
# Causes that point at the spec or at the export, and not at one row.
_SYSTEMATIC = ("never guessed", "If it is Unix time", "serial date", ROUNDED)


@dataclasses.dataclass
class Piece:
    decoded: Decoded
    problems: list[str]  # the first bad rows, each with its place, cause and fix
    size: int = 0  # the bytes of the file that it stands for, to show progress
    misfit: str | None = None  # the message, should its bad rows turn out to be the rule
    unskippable: str | None = None  # the place and cause of a bad row that stops any job

    @property
    def good_rows(self) -> int:
        return self.decoded.notes["rows"] - self.decoded.notes["bad_rows"]


Task = Callable[[], Piece]  # work that may run on another thread


def make_piece(
    decoded: Decoded,
    place: Callable[[int], str],
    positions: Sequence[int] | None = None,
    malformed: Sequence[tuple[int, str]] = (),
) -> Piece:
    """`positions` has each row's line, and `malformed` the lines that gave no row, with causes."""

    def position_of(row: int) -> int:
        return int(row) if positions is None else positions[row]

    found = [(position_of(row), decoded.cause(row)) for row in decoded.bad[:_EXAMPLES]]
    first = sorted([*found, *malformed[:_EXAMPLES]])[:_EXAMPLES]
    decoded.notes.update(rows=len(malformed), bad_rows=len(decoded.bad) + len(malformed))
    problems = [f"{place(position)}: {cause}" for position, cause in first]
    misfit = next((f"{p}." for p in problems if any(words in p for words in _SYSTEMATIC)), None)
    piece = Piece(decoded, problems, misfit=misfit)
    if decoded.unskippable:
        row, cause = decoded.unskippable
        piece.unskippable = f"{place(position_of(row))}: {cause}."
    return piece


def stop_at_bad_rows(piece: Piece, spec: Spec) -> None:
    if piece.unskippable:
        raise BeamDpError(piece.unskippable)
    if piece.problems and spec.input.on_bad_rows == "fail":
        raise BeamDpError(
            f"{piece.problems[0]}. To leave bad rows out, set input.on_bad_rows: skip."
        )


def refuse_misfits(
    pieces: Iterable[Piece], spec: Spec, has_other_rows: Callable[[], bool] = lambda: False
) -> Iterator[Piece]:
    """Stops at a file that the spec does not describe, which skipping its rows would hide.

    That is a file with no good row, here or in the parts that `has_other_rows` looks at. Many
    misfits that outnumber the good rows may all be one person's, so under `skip` they only warn.
    """
    good = misfits = 0
    misfit = None
    for piece in pieces:
        good += piece.good_rows
        if piece.misfit:
            misfit, misfits = misfit or piece.misfit, misfits + piece.decoded.notes["bad_rows"]
        if misfits >= _MANY and misfits > good and spec.input.on_bad_rows == "fail":
            raise BeamDpError(misfit)
        if piece.misfit and not good:
            piece.problems[0] = piece.misfit.removesuffix(".")
        yield piece
    if misfit and not (good or has_other_rows()):
        raise BeamDpError(misfit)
    if misfit and misfits >= _MANY and misfits > good:
        logging.getLogger("beam_dp").warning("Most rows were left out. %s", printable(misfit))
