"""Reads a whole chunk with Arrow, where that provably gives what reading line by line gives.

Arrow's parsers differ from ours at the edges. So a pattern first checks that no line of the chunk
is near an edge. Otherwise one odd row would choose the parser for its neighbours.
"""

import contextlib
import re

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.json

from beam_dp.logs.columns import plain_name
from beam_dp.logs.records import parse_object
from beam_dp.logs.rows import Columns, Decoder
from beam_dp.logs.text.delimited import Dialect
from beam_dp.logs.text.fields import GAPS
from beam_dp.spec.types import UNIX_UNITS

_MODEL_BYTES = 4096  # Arrow makes room in every row for each key of the first
_JSON_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
# No surrogates, and no numbers so long that the parsers disagree.
_TEXT = r'"(?:[^"\\\x00-\x1f]|\\["\\/bfnrt]|\\u(?:[0-9a-cA-CefEF][[:xdigit:]]|[dD][0-7])[[:xdigit:]]{2})*"'  # noqa: E501
_ATOM = rf"(?:{_TEXT}|-?(?:0|[1-9]\d{{0,18}})(?:\.\d+)?(?:[eE][+-]?\d\d?)?|true|false|null)"


def _object(value: str) -> str:
    return rf"\{{ *(?:{_TEXT} *: *{value} *(?:, *{_TEXT} *: *{value} *)*)?\}}"


_FLAT = rf"(?:{_ATOM}|\[ *(?:{_ATOM} *(?:, *{_ATOM} *)*)?\])"
_JSON_LINES = rf"\A(?:{_object(f'(?:{_FLAT}|{_object(_FLAT)})')} *(?:[\r\n]+|\z))+\z"


def _holds(data: bytes, pattern: str) -> bool:
    return bool(pc.match_substring_regex(pa.scalar(data, pa.binary()), pattern).as_py())


def read_delimited(data: bytes, dialects: list[Dialect], has_rivals: bool) -> Columns | None:
    """By the first of the delimiters that the chunk has at all, as every line would choose."""
    if (b"#" in data or b"{" in data) and _holds(data, r"(?:^|[\r\n])(?:# |[ \t]*\{)"):
        return None
    present = [
        each
        for each in dialects
        if each.delimiter.encode()[:1] in data or (each.delimiter == " " and b"\t" in data)
    ]
    if not present or (has_rivals and any(_may_split(data, each) for each in present[1:])):
        return None
    return _read_csv(data, present[0].delimiter, len(present[0].names), present[0].positions)


def _may_split(data: bytes, dialect: Dialect) -> bool:
    """Whether some line has enough of the delimiter to be a row by it."""
    mark = {" ": r"[ \t]", GAPS: r"(?:[ \t]{2}|\t)"}.get(dialect.delimiter)
    mark = mark or rf"\x{dialect.delimiter.encode()[0]:02x}"
    return _holds(data, rf"(?:{mark}[^\r\n]*){{{min(dialect.least - 1, 20)}}}")


def _read_csv(data: bytes, mark: str, width: int, places: dict[str, int]) -> Columns | None:
    if mark == GAPS or not mark.isascii():
        return None
    if b'"' in data:
        own = rf"\x{ord(mark):02x}"
        field = rf'(?:"(?:[^"\r\n]|"")*"|[^"{own}\r\n]*)'
        if mark == " " or not _holds(data, rf"\A{field}(?:[{own}\r\n]{field})*\z"):
            return None
    if mark == " " and _holds(data, r"\t|  |(?:^|[\r\n]) | (?:$|[\r\n])"):
        data = re.sub(rb"(?<![^\r\n]) | (?![^\r\n])", b"", re.sub(rb"[ \t]+", b" ", data))
    used = {str(i): pa.string() for i in places.values()}
    with contextlib.suppress(pa.ArrowInvalid, ValueError):
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(data) + 1,
                column_names=[str(i) for i in range(width)],
            ),
            pyarrow.csv.ParseOptions(delimiter=mark),
            pyarrow.csv.ConvertOptions(
                column_types=used, include_columns=list(used), check_utf8=False
            ),
        )
        return {name: table[str(i)].combine_chunks() for name, i in places.items()}
    return None


def read_json(data: bytes, decoder: Decoder) -> Columns | None:
    """For objects whose wanted fields all have the keys and the types of the first."""
    line = re.match(rb"[^\r\n]*", data)[0]  # type: ignore[index]
    if not (first := line.startswith(b"{") and parse_object(line)):
        return None
    plain, source = {plain_name(key): key for key in first}, decoder.spec.input
    keys = {n: n if n in first else plain.get(plain_name(n), n) for n in decoder.wanted.keys}
    kinds = {key: _JSON_TYPES.get(type(first.get(key))) for key in keys.values()}
    # Among floats an integer becomes one, which changes nothing only for counts and Unix times.
    is_unix = (
        len(source.time) == len(source.time_format) == 1 and source.time_format[0] in UNIX_UNITS
    )
    unix = source.time if is_unix else ()
    exact = {*source.sensor, source.person, source.id, *source.where, *set(source.time) - {*unix}}
    floats = [name for name, key in keys.items() if kinds[key] == pa.float64()]
    if (
        None in kinds.values()
        or (floats and source.wide == "times")
        or exact.intersection(floats)
        or not _holds(data, _JSON_LINES)
    ):
        return None
    respelt = any(name != key for name, key in keys.items())
    if respelt and len(line) > _MODEL_BYTES:
        return None
    with contextlib.suppress(pa.ArrowException, UnicodeError):
        if respelt:  # another key might be a better match, so all must be those of the first row
            model = pyarrow.json.read_json(pa.BufferReader(line)).schema
            kinds = dict(zip(model.names, model.types)) | kinds
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(
                pa.schema(kinds), unexpected_field_behavior="error" if respelt else "ignore"
            ),
        )
        columns = {name: table[key].combine_chunks() for name, key in keys.items()}
        if (
            len(set(map(plain_name, table.column_names))) == table.num_columns
            and not any(column.null_count for column in columns.values())
            and all(pc.max(pc.abs(columns[name])).as_py() < 2**53 for name in floats)
        ):
            return columns
    return None
