"""Guards the workbook library against the .xlsx files that would make it fail."""

import functools
import io
import re
import zipfile
from typing import IO
from xml.parsers import expat

from beam_dp.errors import BeamDpError
from beam_dp.logs import archives
from beam_dp.spec import limits
from beam_dp.storage.local import Storage

_PLACE = r"([A-Za-z]{0,7})(\d{1,10})"
_ANY_PLACE = re.compile(rf"""\br\s*=\s*["']{_PLACE}["']""".encode())
_ATTACHMENT = re.compile(r"xl/(media|embeddings)/")
_STYLED_NUMBER = re.compile(
    rb"""(?P<open><(?:\w+:)?c\b[^<>]*?)\ss=["']\d+["']"""
    rb"(?P<rest>[^<>]*>\s*(?:<(?:\w+:)?f\b[^<>]*>(?:[^<]*</[^<>]*>)?\s*)?"
    rb"<(?:\w+:)?v>(?P<number>-?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?))(?=<)"
)
_MOST_DAYS = 999_999_999  # in a Python duration


class _Extent:
    """The rectangle around some cells."""

    width = height = 1

    def add(self, places: list[tuple[bytes, bytes]]) -> None:
        for letters in {letters for letters, _ in places}:
            self.width = max(self.width, functools.reduce(lambda n, c: 26 * n + c % 32, letters, 0))
        self.height = max([self.height, *map(int, {digits for _, digits in places})])

    @property
    def is_too_large(self) -> bool:
        return self.width * self.height > limits.WORKBOOK_CELLS


def check_size(path: str, storage: Storage) -> None:
    """The library makes room for a sheet's whole rectangle, however few cells are in use."""
    with archives.opened(path, storage, limits.WORKBOOK_BYTES) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise BeamDpError(f"{path}: this is no .xlsx workbook. Save it as one, or as CSV.")
        for name in archive.namelist():
            with archive.open(name) as quick, archive.open(name) as exact:
                if _may_be_too_large(quick) and _is_too_large(exact, name):
                    raise BeamDpError(
                        f"{path}: a sheet spans over {limits.WORKBOOK_CELLS:,} cells. Delete "
                        "stray cells far from the table, or save it as CSV."
                    )


def _may_be_too_large(member: IO[bytes]) -> bool:
    """A quick search, which the text in a cell can also satisfy."""
    extent, tail = _Extent(), b""
    while not extent.is_too_large and (block := member.read(1 << 20)):
        extent.add(_ANY_PLACE.findall(tail + block))
        tail = block[-40:]
    return extent.is_too_large


def _is_too_large(member: IO[bytes], name: str) -> bool:
    """By the places of the cells and rows themselves."""
    extent, parser = _Extent(), expat.ParserCreate()

    def start(tag: str, attributes: dict[str, str]) -> None:
        found = re.fullmatch(_PLACE.encode(), attributes.get("r", "").encode())
        if found and tag.rpartition(":")[2] in ("c", "row"):
            extent.add([(found[1], found[2])])

    parser.StartElementHandler = start
    try:
        parser.ParseFile(member)
    except expat.ExpatError:
        return not _ATTACHMENT.match(name)
    return extent.is_too_large


def without_huge_dates(content: bytes) -> bytes:
    """The workbook, with plain numbers in the cells that are too large for a date or duration."""

    def plain(cell: re.Match[bytes]) -> bytes:
        return cell["open"] + cell["rest"] if abs(float(cell["number"])) > _MOST_DAYS else cell[0]

    mended = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(mended, "w") as new:
        for name in old.namelist():
            new.writestr(name, _STYLED_NUMBER.sub(plain, old.read(name)))
    return mended.getvalue()
