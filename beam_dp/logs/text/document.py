"""A file that is one JSON document: an array of rows, alone or inside an object.

A file is taken for one only if all of it is one JSON value. No row that is added to a log of lines
can make it so. Which array holds the rows is told from names, and never from what is in the arrays.
"""

import logging
import re
from collections.abc import Iterator
from typing import Any

from beam_dp.errors import BeamDpError, listing, printable, suggest
from beam_dp.logs import records
from beam_dp.logs.rows import Decoder
from beam_dp.logs.text.chunks import TextFile
from beam_dp.logs.text.fields import split_lines
from beam_dp.spec import limits

_START_BYTES = 1 << 16
_DEPTH = 6
# No JSON value has this, as a line break cannot be inside a text and a comma is lacking.
_TWO_OBJECTS = re.compile(r"\}[ \t]*[\r\n]\s*\{")
# No delimited text begins so, as a field that holds a quote is quoted.
_OBJECT_FIRST = re.compile(r'\s*(\[\s*)?\{\s*"')
_REMARKS = re.compile(r"(?:\s*(?:#|//|```)[^\r\n]*)*+")
_ROWS = re.compile(r"(?i)(.*\.)?(rows|events|records|data|results?|items|features|values?)")
_ASIDES = re.compile(
    r"(?i)(.*\.)?_?(links|errors|warnings|messages|notes|columns|fields|meta|metadata)(\..*)?"
)


def may_be_one(file: TextFile) -> bool:
    try:
        return load(file) is not None
    except BeamDpError:
        return True


def load(file: TextFile, has_no_header: bool = False) -> Any:
    """The document, or None if the file has rows on lines."""
    start = _less_remarks(raw := file.start(_START_BYTES))
    if not start.lstrip().startswith(("[", "{")) or _TWO_OBJECTS.search(start):
        return None
    # With no header, or one that is a comment, the first field is somebody's.
    if (has_no_header or start != raw) and not _OBJECT_FIRST.match(start):
        return None
    text, is_all = file.first_bytes(limits.JSON_BYTES)
    text = _less_remarks(text)
    try:
        if is_all:
            return records.parse_json(text)
        fault = f"it is over {limits.JSON_BYTES >> 20} MiB. Split it, or save it as JSON Lines"
    except ValueError as error:
        fault = f"it is damaged or cut short ({error}). Fetch it again"
    if has_no_header or not _OBJECT_FIRST.match(start) or _are_lines(text):
        return None
    raise BeamDpError(f"{file.path}: this is one JSON document, and {fault}.")


def _less_remarks(text: str) -> str:
    """With blank lines for the comments at its start, so that lines keep their numbers."""
    remarks = _REMARKS.match(text)[0]  # type: ignore[index]
    return "\n" * remarks.count("\n") + text[len(remarks) :]


def _are_lines(text: str) -> bool:
    """For a text that is not one JSON value. Its first line may be long, or broken."""
    first = split_lines(text[: 2 * limits.LINE_BYTES].lstrip())[:2]
    is_object = text.lstrip().startswith("{") and any(map(records.parse_object, first))
    return is_object or bool(_TWO_OBJECTS.search(text))


def arrays(value: Any, path: str = "", depth: int = 0) -> Iterator[tuple[str, list[Any]]]:
    """The arrays outside any other, with their dotted paths."""
    if isinstance(value, list):
        yield path, value
    elif isinstance(value, dict) and depth <= _DEPTH:
        for key, inner in value.items():
            yield from arrays(inner, f"{path}.{key}" if path else key, depth + 1)


def rows_of(document: Any, decoder: Decoder, place: str) -> list[Any]:
    if isinstance(document, list):
        return document
    found, named = dict(arrays(document)), decoder.spec.input.table
    if named in found:
        return found[named]
    if named and records.flattened(document).get(named, "") is None:  # as Go writes an empty array
        return []

    def holds_rows(path: str) -> bool:
        objects = (each for each in found[path] if isinstance(each, dict))
        return any(records.pick(each, decoder.wanted)[0] is not None for each in objects)

    if not found or _is_row(document, decoder):
        # JSON Lines with one line. The arrays in it are that row's own fields.
        if any(map(holds_rows, found)):
            raise BeamDpError(
                f"{place}: the object is a row, and also holds rows ({listing(found)}). If those "
                "are the events, name their array in input.table."
            )
        return [document]
    if named:
        raise BeamDpError(f"{place}: input.table: there is no '{named}'. {suggest(named, found)}")
    chosen = _choose(list(found), place)
    if others := [path for path in found if path != chosen and holds_rows(path)]:
        logging.getLogger("beam_dp").warning(
            "%s: only the array '%s' was read, and not %s. Name one in input.table.",
            *map(printable, (place, chosen, listing(others))),
        )
    return found[chosen]


def _is_row(record: dict[str, Any], decoder: Decoder) -> bool:
    """Whether it has the fields of one, be they null or not."""
    wanted, has_fields = decoder.wanted, decoder.wanted.are_among(list(records.flattened(record)))
    return has_fields or (
        bool(decoder.spec.input.time) and None not in records.pick(record, wanted)
    )


def _choose(paths: list[str], place: str) -> str:
    """The only array, or the only one whose name says that it holds the rows."""
    likely = [path for path in paths if not _ASIDES.fullmatch(path)] or paths
    likely = [path for path in likely if _ROWS.fullmatch(path)] or likely
    if len(likely) > 1:
        raise BeamDpError(
            f"{place}: it is not clear which array holds the events ({listing(paths)}). Name one "
            "in input.table."
        )
    return likely[0]
