"""Excel workbooks, .xlsx and .xls. A date in a cell is a local time."""

import contextlib
import datetime as dt
import functools
import io
import itertools
import logging
from collections.abc import Iterator
from typing import Any

from beam_dp.errors import BeamDpError, listing, printable, suggest
from beam_dp.logs import archives, records, timestamps, xlsx
from beam_dp.logs.columns import plain_name
from beam_dp.logs.format import SAMPLE_ROWS, Format, Sample, Split
from beam_dp.logs.pieces import Piece, Task, make_piece
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import OBJECT_ROWS
from beam_dp.logs.text.header import HEADER_LINES, header_names
from beam_dp.logs.titles_and_footers import FOOT_LINES, HEAD_LINES, is_title_or_footer
from beam_dp.logs.values import as_text
from beam_dp.storage.local import Storage

_OLD_FORMAT = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_DRIFT = dt.timedelta(milliseconds=5)  # of times that a sheet has added up in floating point

Grid = list[list[Any]]


def _is_panic(error: BaseException) -> bool:
    """The library's Rust code failed. The class cannot be imported."""
    return type(error).__name__ == "PanicException"


@contextlib.contextmanager
def open_sheets(path: str, storage: Storage) -> Iterator[dict[str, Any]]:
    """For each sheet, a function that gives its first so many rows, or all for None."""
    import python_calamine

    with storage.open(path) as file:
        is_old = file.read(len(_OLD_FORMAT)) == _OLD_FORMAT
    if not is_old:
        xlsx.check_size(path, storage)

    @functools.cache
    def book(is_mended: bool) -> Any:
        content = xlsx.without_huge_dates(storage.read(path)) if is_mended else storage.read(path)
        return python_calamine.load_workbook(io.BytesIO(content))

    def rows(name: str, count: int | None, is_mended: bool = False) -> Grid:
        sheet = book(is_mended).get_sheet_by_name(name)
        try:
            return sheet.to_python(skip_empty_area=False, nrows=count)
        except BaseException as error:
            if is_old or is_mended or not (isinstance(error, OverflowError) or _is_panic(error)):
                raise
        return rows(name, count, True)

    try:
        kind = python_calamine.SheetTypeEnum.WorkSheet
        names = [sheet.name for sheet in book(False).sheets_metadata if sheet.typ == kind]
        yield {name: functools.partial(rows, name) for name in names}
    except BaseException as error:
        damage = python_calamine.CalamineError | OSError | OverflowError
        if not (isinstance(error, damage) or _is_panic(error)):
            raise
        raise BeamDpError(
            f"{path}: cannot read the workbook ({error}). Save it again, or as CSV."
        ) from None
    finally:
        book.cache_clear()


def plain_cell(cell: Any) -> Any:
    if isinstance(cell, dt.datetime) and cell.year < 9999:
        whole = (cell + _DRIFT).replace(microsecond=0)
        return max(whole, cell)
    if isinstance(cell, dt.time):
        return plain_cell(dt.datetime.combine(dt.date(2000, 1, 1), cell)).time().isoformat()
    return None if cell == "" else cell


def find_header(grid: Grid, decoder: Decoder) -> tuple[int, list[str]] | None:
    """How many rows there are up to the header, and its names."""
    if columns := decoder.spec.input.columns:
        return 0, list(columns)
    found = enumerate(
        (header_names([*map(as_text, row)] or [""]) for row in grid[:HEADER_LINES]), 1
    )
    return next(((n, names) for n, names in found if decoder.wanted.are_among(names)), None)


def choose_sheets(sheets: dict[str, Any], decoder: Decoder, path: str) -> list[str]:
    if named := decoder.spec.input.sheet:
        for name in named:
            if name not in sheets:
                raise BeamDpError(
                    f"{path}: input.sheet: there is no '{name}'. {suggest(name, sheets)}"
                )
        return list(dict.fromkeys(named))
    heads = {name: grid for name, rows in sheets.items() if (grid := rows(HEADER_LINES))}
    ends = {name: found[0] for name, grid in heads.items() if (found := find_header(grid, decoder))}
    # A row of another table may spell our column names, but it has that table's header above it.
    fitting = [name for name, end in ends.items() if _starts_a_table(heads[name][:end])]
    if len(fitting) == 1 and (others := [name for name in ends if name not in fitting]):
        logging.getLogger("beam_dp").warning(
            "%s: only the sheet '%s' was read, and not %s. Name the right ones in input.sheet.",
            *map(printable, (path, fitting[0], listing(others))),
        )
    return _only_sheet(fitting or list(ends or heads), path)


def _starts_a_table(rows: Grid) -> bool:
    """Whether the last of the rows reaches further right than any above it."""
    *above, own = (max((i for i, c in enumerate(row, 1) if c != ""), default=0) for row in rows)
    return own > max(above, default=0)


def _only_sheet(names: list[str], path: str) -> list[str]:
    if len(names) > 1:
        raise BeamDpError(
            f"{path}: it is not clear which sheet holds the events ({listing(names)}). Name one, "
            "or a list of them, in input.sheet."
        )
    return names


def _decode(
    grid: Grid, rows: range, skip: int, names: list[str], decoder: Decoder, place: str
) -> Piece:
    positions = decoder.wanted.positions(names, place)
    picked = {
        n: [plain_cell(grid[n][i]) if i < len(grid[n]) else None for i in positions.values()]
        for n in rows
    }
    if decoder.spec.input.time:
        timeless = (
            decoder.times(records.from_rows(list(picked.values()), positions)) == timestamps.BAD
        )
        for n in itertools.compress(rows, timeless):
            texts = list(map(as_text, grid[n]))
            is_header = list(map(plain_name, header_names(texts))) == list(map(plain_name, names))
            if is_header or is_title_or_footer(
                texts, positions, decoder, n < skip + HEAD_LINES, n >= len(grid) - FOOT_LINES
            ):
                del picked[n]
    decoded = decoder.decode(records.from_rows(list(picked.values()), positions), place)
    return make_piece(decoded, lambda row: f"{place}, row {row + 1}", list(picked))


def _read(split: Split, decoder: Decoder, storage: Storage) -> Iterator[Task]:
    with open_sheets(split.path, storage) as sheets:
        for name in choose_sheets(sheets, decoder, split.path):
            grid, place = sheets[name](None), f"{split.path}, sheet {name}"
            skip, names = find_header(grid, decoder) or (0, list(Sample.of_grid(grid).names))
            for first in range(skip, len(grid), OBJECT_ROWS):
                rows = range(first, min(first + OBJECT_ROWS, len(grid)))
                yield functools.partial(_decode, grid, rows, skip, names, decoder, place)


def _sample(path: str, storage: Storage) -> Sample:
    with open_sheets(path, storage) as sheets:
        grids = {name: rows(SAMPLE_ROWS) for name, rows in sheets.items()}
    name = max(grids, key=lambda name: len(grids[name]), default="")
    grid = [list(map(plain_cell, row)) for row in grids.pop(name, [])]
    sample = Sample.of_grid(grid, **({"sheet": name} if grids else {}))
    return sample.beside(map(Sample.of_grid, grids.values()))


FORMAT = Format(
    lambda start: archives.is_zip(start) or start.startswith(_OLD_FORMAT), _read, _sample
)
