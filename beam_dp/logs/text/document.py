"""A file that is one JSON document: an array of rows, alone or inside an object.

A file is taken for one only if all of it is one JSON value. No row that is added to a log of lines
can make it so.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from beam_dp.errors import BeamDpError, listing
from beam_dp.logs import records
from beam_dp.logs.rows import Decoder
from beam_dp.logs.text.chunks import TextFile
from beam_dp.logs.text.fields import split_lines
from beam_dp.logs.text.lines import first_objects
from beam_dp.spec import limits

_START_BYTES = 1 << 16
_DEPTH = 6


def load(file: TextFile, may_be_lines: bool = False) -> Any:
    """The document, or None if the file has rows on lines.

    With `may_be_lines`, the spec has a way to read its lines, so broken JSON is not refused.
    """
    start = file.start(_START_BYTES)
    if not start.lstrip().startswith(("[", "{")) or len(first_objects(start)) > 1:
        return None
    text = file.whole(limits.JSON_BYTES)
    try:
        if text is not None:
            return json.loads(text)
        fault = f"it is over {limits.JSON_BYTES >> 20} MiB. Split it, or save it as JSON Lines"
    except (ValueError, RecursionError) as error:
        fault = f"it is damaged or cut short ({error}). Fetch it again"
    has_rows = any(records.parse_object(line) for line in split_lines(start)[:100])
    if may_be_lines or has_rows or not re.match(r'\s*(\[\s*\{|\{\s*")', start):
        return None
    raise BeamDpError(f"{file.path}: this is one JSON document, and {fault}.")


def arrays(value: Any, path: str = "") -> Iterator[tuple[str, list[Any]]]:
    """The arrays outside any other, with their dotted paths."""
    if isinstance(value, list):
        yield path, value
    elif isinstance(value, dict) and path.count(".") < _DEPTH:
        for key, inner in value.items():
            yield from arrays(inner, f"{path}.{key}" if path else key)


def rows_of(document: Any, decoder: Decoder, place: str) -> list[Any]:
    found, named = dict(arrays(document)), decoder.spec.input.table
    if isinstance(document, list):
        return document
    if named in found:
        return found[named]

    def is_row(value: Any) -> bool:
        return isinstance(value, dict) and records.pick(value, decoder.wanted)[0] is not None

    fitting = [path for path, rows in found.items() if any(map(is_row, rows))]
    if len(fitting) > 1:
        raise BeamDpError(
            f"{place}: several arrays hold rows ({listing(fitting)}). Name one in input.table."
        )
    if not fitting and (is_row(document) or not found):
        return [document]
    return found[fitting[0]] if fitting else max(found.values(), key=len)
