"""What every reader makes of a piece of a log."""

import dataclasses
from collections.abc import Callable, Sequence

from beam_dp.errors import BeamDpError
from beam_dp.logs.rows import Decoded
from beam_dp.spec.types import Spec

_EXAMPLES = 5


@dataclasses.dataclass
class Piece:
    decoded: Decoded
    problems: list[str]  # the first bad rows, each with its place, cause and fix
    size: int = 0  # the bytes of the file that it stands for, to show progress


Task = Callable[[], Piece]  # work that may run on another thread


def make_piece(
    decoded: Decoded,
    place: Callable[[int], str],
    positions: Sequence[int] | None = None,
    malformed: Sequence[tuple[int, str]] = (),
) -> Piece:
    """`positions` has each row's line, and `malformed` the lines that gave no row, with causes."""
    found = [
        (int(row) if positions is None else positions[row], decoded.cause(row))
        for row in decoded.bad[:_EXAMPLES]
    ]
    first = sorted([*found, *malformed[:_EXAMPLES]])[:_EXAMPLES]
    decoded.notes.update(rows=len(malformed), bad_rows=len(decoded.bad) + len(malformed))
    return Piece(decoded, [f"{place(position)}: {cause}" for position, cause in first])


def stop_at_bad_rows(piece: Piece, spec: Spec) -> None:
    if not piece.problems:
        return
    if spec.input.on_bad_rows == "fail":
        raise BeamDpError(
            f"{piece.problems[0]}. To leave bad rows out, set input.on_bad_rows: skip."
        )
    # These are not stray rows: the spec does not describe the file, and skipping would hide it.
    ambiguous = [p for p in piece.problems if "never guessed" in p or "If it is Unix time" in p]
    if ambiguous and len(piece.decoded.bad) > piece.decoded.notes["rows"] / 2:
        raise BeamDpError(f"{ambiguous[0]}.")
