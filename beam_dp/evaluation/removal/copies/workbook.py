"""Copies of workbooks: the cells of the sheets that are read, in a bare .xlsx file."""

import datetime as dt
import functools
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import escape, quoteattr

from beam_dp.evaluation.removal.copies.base import (
    Batch,
    Edits,
    RowFile,
    changed_fields,
    edited,
    in_batches,
)
from beam_dp.logs import workbooks

_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"'
_RELATIONS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f]")


class _Sheet(NamedTuple):
    name: str
    head: workbooks.Grid  # up to and including the header
    rows: workbooks.Grid
    positions: dict[str, int]


class Workbook(RowFile):
    @functools.cached_property
    def _sheets(self) -> list[_Sheet]:
        found = []
        with workbooks.open_sheets(self.path, self.storage) as sheets:
            for name in workbooks.choose_sheets(sheets, self.decoder, self.path):
                grid = sheets[name](None)
                if header := workbooks.find_header(grid, self.decoder):
                    skip, names = header
                    positions = self.decoder.wanted.positions(names, self.path)
                    found.append(_Sheet(name, grid[:skip], grid[skip:], positions))
        return found

    def batches(self) -> Iterator[Batch]:
        for sheet in self._sheets:
            places = sheet.positions.values()
            for rows in in_batches(sheet.rows):
                picked = [
                    [workbooks.plain_cell(row[at]) if at < len(row) else None for at in places]
                    for row in rows
                ]
                yield self._batch(picked, sheet.positions, rows)

    def write(self, target: Path, edits: Edits) -> None:
        listed, links, first = [], [], 0
        with zipfile.ZipFile(target, "w") as archive:
            for number, sheet in enumerate(self._sheets, 1):
                change = functools.partial(changed_fields, positions=sheet.positions)
                rows = [*sheet.head, *edited(sheet.rows, edits, change, first)]
                first += len(sheet.rows)
                archive.writestr(f"xl/worksheets/{number}.xml", _sheet(rows))
                name = quoteattr(sheet.name)
                listed.append(f'<sheet name={name} sheetId="{number}" r:id="r{number}"/>')
                links.append(_link(number, "worksheet", f"worksheets/{number}.xml"))
            archive.writestr(
                "xl/workbook.xml",
                f'<workbook {_MAIN} xmlns:r="{_RELATIONS}"><sheets>{"".join(listed)}</sheets>'
                "</workbook>",
            )
            archive.writestr("xl/_rels/workbook.xml.rels", _links(links))
            archive.writestr("_rels/.rels", _links([_link(1, "officeDocument", "xl/workbook.xml")]))
            archive.writestr("[Content_Types].xml", "<Types/>")


def _link(number: int, kind: str, target: str) -> str:
    return f'<Relationship Id="r{number}" Type="{_RELATIONS}/{kind}" Target="{target}"/>'


def _links(links: Iterable[str]) -> str:
    space = f"{_SCHEMAS}/package/2006/relationships"
    return f'<Relationships xmlns="{space}">{"".join(links)}</Relationships>'


def _sheet(rows: Iterable[Sequence[Any]]) -> str:
    data = "".join(f"<row>{''.join(map(_cell, row))}</row>" for row in rows)
    return f"<worksheet {_MAIN}><sheetData>{data}</sheetData></worksheet>"


def _cell(value: Any) -> str:
    if value is None or value == "":
        return "<c/>"
    if isinstance(value, bool):
        return f'<c t="b"><v>{value:d}</v></c>'
    if isinstance(value, int | float):
        return f"<c><v>{value!r}</v></c>"
    if isinstance(value, dt.date | dt.time):
        return f'<c t="d"><v>{value.isoformat()}</v></c>'
    text = escape(_NOT_IN_XML.sub("\ufffd", str(value)))
    return f'<c t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>'
