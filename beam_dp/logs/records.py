"""Events that come as records: JSON objects, messages, and Python objects."""

import contextlib
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pyarrow as pa

from beam_dp.logs import cells
from beam_dp.logs.columns import Wanted, plain_name
from beam_dp.logs.rows import Columns

NOT_AN_OBJECT = "this is not a JSON object. Write one object for each event"
_DEPTH = 6
_DEEPEST = 100
_TEXT_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]')


def parse_json(text: str | bytes) -> Any:
    """Valid JSON is always read, though Python refuses very long integers and deep nesting."""
    try:
        return json.loads(text)
    except json.JSONDecodeError:
        raise
    except (ValueError, RecursionError):
        if isinstance(text, bytes):
            text = text.decode(json.detect_encoding(text), "surrogatepass")
        return json.loads(_shallow(text), parse_int=_integer)


def _integer(digits: str) -> int | float:
    """One too long for a float is infinite, as it is in `cells`."""
    return int(digits) if len(digits) <= 400 else math.inf


def _shallow(text: str) -> str:
    """With null for whatever lies deeper than any field is looked for."""
    kept, depth, done = [], 0, 0
    for found in _TEXT_OR_BRACKET.finditer(text):
        if found[0] in "[{":
            depth += 1
            if depth == _DEEPEST:
                kept.append(text[done : found.start()] + "null")
        elif found[0] in "]}":
            if depth == _DEEPEST:
                done = found.end()
            depth -= 1
    return "".join(kept) + (text[done:] if depth < _DEEPEST else "")


def parse_object(text: str | bytes) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError):
        if isinstance(record := parse_json(text), dict):
            return record
    return None


def look_up(value: Any, steps: Sequence[str]) -> Any:
    """Follows a dotted path. A key with the very name wins, and then one in other letter case."""
    if not steps:
        return value
    if isinstance(value, list):
        at = int(steps[0]) if steps[0].isdecimal() and len(steps[0]) < 9 else len(value)
        return look_up(value[at], steps[1:]) if at < len(value) else None
    if not isinstance(value, Mapping):
        return None
    plain = None
    for depth in range(len(steps), 0, -1):
        if (key := ".".join(steps[:depth])) not in value:
            plain = plain or {plain_name(str(own)): own for own in value}
            key = plain.get(plain_name(key), key)
        if key in value:
            return look_up(value[key], steps[depth:])
    return None


def pick(record: Mapping[str, Any], wanted: Wanted) -> list[Any]:
    """The wanted fields. A sensor of a wide table that the record lacks has no events in it."""
    with contextlib.suppress(KeyError):
        return [record[name] for name in wanted.keys]
    found = []
    for name, spellings in wanted.spellings.items():
        values = (look_up(record, spelling.split(".")) for spelling in spellings)
        value = next((value for value in values if value is not None), None)
        is_absent = value is None and wanted.keys[name] == "zones" and name not in record
        found.append(wanted.nothing if is_absent else value)
    return found


def from_rows(rows: Sequence[Sequence[Any]], names: Iterable[str]) -> Columns:
    return {name: cells.from_objects([row[i] for row in rows]) for i, name in enumerate(names)}


def to_columns(records: Sequence[Mapping[str, Any]], wanted: Wanted) -> Columns:
    return from_rows([pick(record, wanted) for record in records], wanted.keys)


def descend(column: pa.Array, steps: Sequence[str]) -> pa.Array:
    """The part of a nested column that a path leads to."""
    while steps and pa.types.is_struct(column.type):
        names = {field.name: number for number, field in enumerate(column.type)}
        if not isinstance(number := look_up(names, steps[:1]), int):
            break
        column, steps = column.flatten()[number], steps[1:]
    if not steps:
        return column
    is_map = pa.types.is_map(column.type)
    found = (dict(v) if is_map and v else v for v in cells.to_objects(column))
    return cells.from_objects([look_up(value, steps) for value in found])


def flattened(record: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Its plain values, by their dotted paths."""
    found: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, Mapping) and prefix.count(".") < _DEPTH:
            found |= flattened(value, f"{prefix}{key}.")
        elif not isinstance(value, list | Mapping):
            found[f"{prefix}{key}"] = value
    return found
