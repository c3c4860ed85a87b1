"""Events that come as records: JSON objects, messages, and Python objects."""

import contextlib
import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from beam_dp.logs import cells
from beam_dp.logs.columns import plain_name, wanted_columns
from beam_dp.logs.rows import Columns
from beam_dp.spec.types import Spec

NOT_AN_OBJECT = "this is not a JSON object. Write one object for each event"


def parse_object(text: str | bytes) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(record := json.loads(text), dict):
            return record
    return None


def pick(record: Mapping[str, Any], wanted: Collection[str]) -> list[Any]:
    """The wanted fields. A key in other letter case will do where the very name is absent."""
    with contextlib.suppress(KeyError):
        return [record[name] for name in wanted]
    plain = {plain_name(str(key)): value for key, value in record.items()}
    return [record.get(name, plain.get(plain_name(name))) for name in wanted]


def from_rows(rows: Sequence[Sequence[Any]], wanted: Collection[str]) -> Columns:
    return {name: cells.from_objects([row[i] for row in rows]) for i, name in enumerate(wanted)}


def to_columns(records: Sequence[Mapping[str, Any]], spec: Spec) -> Columns:
    wanted = wanted_columns(spec)
    return from_rows([pick(record, wanted) for record in records], wanted)
