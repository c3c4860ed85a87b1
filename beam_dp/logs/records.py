"""Events that come as records: JSON Lines, messages, and Python objects."""

import contextlib
import datetime as dt
import json
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.json

from beam_dp.logs.chunks import Chunk
from beam_dp.logs.columns import find_columns, plain_name, wanted_columns
from beam_dp.logs.delimited import split_lines
from beam_dp.logs.pieces import Piece, make_piece
from beam_dp.logs.rows import Columns, Decoder
from beam_dp.logs.values import as_text
from beam_dp.spec.types import Spec

NOT_AN_OBJECT = "this is not a JSON object. Write one object for each event"
_ARROW_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


def is_remark(line: str) -> bool:
    """Whether a line of JSON Lines is blank or a comment."""
    return not line.strip() or line.lstrip().startswith(("#", "//"))


def parse_object(text: str | bytes) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(record := json.loads(text), dict):
            return record
    return None


def _as_column(values: list[Any]) -> pa.Array:
    """Typed if all values are of one plain type. Mixed ones become text, which loses nothing."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {dt.datetime} and len(aware := {bool(v.tzinfo) for v in values if v}) == 1:
        return pa.array(values, pa.timestamp("us", "UTC" if aware.pop() else None))
    if len(kinds) == 1 and (kind := _ARROW_TYPES.get(kinds.pop())):
        with contextlib.suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values, kind)

    def text(value: Any) -> bytes:
        if isinstance(value, dict | list):
            value = None
        written = value.isoformat() if isinstance(value, dt.date) else as_text(value)
        return written.encode("utf-8", "replace")

    return pa.array(map(text, values), pa.binary()).cast(pa.string())


def to_columns(records: Sequence[Mapping[str, Any]], spec: Spec) -> Columns:
    """The wanted fields of each record, found without regard to letter case."""
    wanted = wanted_columns(spec)

    def loosely(record: Mapping[str, Any]) -> Mapping[str, Any]:
        plain = {plain_name(str(key)): value for key, value in record.items()}
        return {name: record.get(name, plain.get(plain_name(name))) for name in wanted}

    records = [record if wanted.keys() <= record.keys() else loosely(record) for record in records]
    return {name: _as_column([record[name] for record in records]) for name in wanted}


def first_objects(head: str) -> list[dict[str, Any]]:
    return [record for line in split_lines(head)[:1000] if (record := parse_object(line))]


class JsonLinesReader:
    """Arrow reads a chunk whose fields keep the types of the first lines; Python reads others."""

    def __init__(self, path: str, head: str, decoder: Decoder) -> None:
        self._path, self._decoder = path, decoder
        samples = {k: v for r in first_objects(head)[::-1] for k, v in r.items() if v is not None}
        self._keys: dict[str, str] = {}
        if samples:
            keys = list({plain_name(key): key for key in samples}.values())
            self._keys = {
                name: keys[i] for name, i in find_columns(decoder.spec, keys, path).items()
            }
        self._schema = {
            k: _ARROW_TYPES.get(type(samples[k]), pa.string()) for k in self._keys.values()
        }

    def read(self, chunk: Chunk, is_first: bool) -> Piece:
        with contextlib.suppress(pa.ArrowException):
            table = pyarrow.json.read_json(
                pa.BufferReader(chunk.data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(chunk.data) + 1),
                pyarrow.json.ParseOptions(
                    pa.schema(self._schema), unexpected_field_behavior="ignore"
                ),
            )
            # A null may be a key in another letter case.
            if self._keys and not any(column.null_count for column in table.columns):
                columns = {name: table[key].combine_chunks() for name, key in self._keys.items()}
                decoded = self._decoder.decode(columns, self._path)
                if not len(decoded.bad):
                    return make_piece(decoded, str)
        lines = enumerate(split_lines(chunk.data.decode()))
        parsed = {n: parse_object(line) for n, line in lines if not is_remark(line)}
        records = {number: record for number, record in parsed.items() if record is not None}
        return make_piece(
            self._decoder.decode(
                to_columns(list(records.values()), self._decoder.spec), self._path
            ),
            lambda number: f"{self._path}, line {chunk.lines_before() + number + 1}",
            list(records),
            [(number, NOT_AN_OBJECT) for number in parsed if number not in records],
        )
