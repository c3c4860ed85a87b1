"""Correct writers of each format. Each sets `log.render`, and the keys of `input` that it needs."""

import bz2
import contextlib
import datetime as dt
import gzip
import io
import json
import math
import re
import sqlite3
import zipfile

import fastavro
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from beam_dp.spec.types import DELIMITERS
from tests.privacy.one_person.awkward import Literal

EPOCH = dt.datetime(1970, 1, 1)
ARROW = {"text": pa.string(), "int": pa.int64(), "float": pa.float64()}
ARROW |= {"local": pa.timestamp("us"), "instant": pa.timestamp("us", "UTC")}
AVRO = {"text": "string", "int": "long", "float": "double"}
AVRO["local"] = {"type": "long", "logicalType": "local-timestamp-micros"}
AVRO["instant"] = {"type": "long", "logicalType": "timestamp-micros"}


def delimited(rng, log):
    name = rng.choice(["comma", *DELIMITERS])
    log.keys["delimiter"] = rng.choice([None, name])
    quotes_all, has_header = rng.random() < 0.15, rng.random() < 0.8
    title = rng.choice([[], [], ["Export of the doors", ""]]) if has_header else []
    if not has_header:
        log.keys["columns"] = _titles(log, log.columns)

    def lines(rows, columns):
        header = [_line(_titles(log, columns), DELIMITERS[name], quotes_all)] * has_header
        return title + header + [_row(row, columns, DELIMITERS[name], quotes_all) for row in rows]

    _text(rng, log, lines)


def influx(rng, log):
    """Each table has a header of its own, and an order of its own."""
    if "time" in log.columns:
        log.titles = {"time": "_time"}
        log.keys["rename"] = {"_time": "time"}
    more = [] if "time" in log.columns else ["_time"]

    def lines(rows, columns):
        found = []
        for table, names in enumerate([list(columns), list(columns)[::-1]]):
            header = _line(["", "result", "table", *_titles(log, names), *more])
            found += ["#datatype,string,long" + ",string" * len(names + more), header]
            own = (row for row in rows if row.seed % 2 == table)
            found += [f",,{table},{_row(row, names + more)}" for row in own] + [""]
        return found

    _text(rng, log, lines)


def json_lines(rng, log):
    def lines(rows, columns):
        return [_damaged(row, _json(_record(log, row.cells, columns))) for row in rows]

    _text(rng, log, lines)


def json_document(rng, log):
    """An array, alone or beside another."""
    has_sibling, gap = rng.random() < 0.6, rng.choice([", ", ",\n"])
    log.keys["table"] = "events" if has_sibling and rng.random() < 0.3 else None

    def array(entries):
        return "[" + gap[1:] + gap.join(map(_json, entries)) + gap[1:] + "]"

    def lines(rows, columns):
        events = array(_record(log, row.cells, columns) for row in rows)
        if not has_sibling:
            return [events]
        alerts = array(_record(log, row.aside, row.aside) for row in rows if row.aside)
        return ['{"alerts": ' + alerts + ', "events": ' + events + "}"]

    _text(rng, log, lines)


def parquet(rng, log):
    log.is_typed, group = True, rng.choice([5, 1000])

    def render(rows, columns):
        sink = io.BytesIO()
        pq.write_table(_arrow(log, rows, columns), sink, row_group_size=group)
        return sink.getvalue()

    log.render = render


def avro(rng, log):
    log.is_typed, codec = True, rng.choice(["null", "deflate"])
    log.titles, log.keys["rename"] = {}, None  # its names have no spaces

    def schema(name, kinds):
        fields = [
            {"name": key, "type": schema(key, kind) if type(kind) is dict else ["null", AVRO[kind]]}
            for key, kind in kinds.items()
        ]
        return {"type": "record", "name": name, "fields": fields}

    def render(rows, columns):
        sink, records = io.BytesIO(), [_record(log, _ticks(row.cells), columns) for row in rows]
        fastavro.writer(sink, schema("row", _record(log, columns, columns)), records, codec)
        return sink.getvalue()

    log.render = render


def sqlite(rng, log):
    log.keys["table"] = rng.choice([None, "events"])

    def stored(cell):
        return str(cell) if isinstance(cell, dt.datetime | Literal) else cell

    def render(rows, columns):
        with contextlib.closing(sqlite3.connect(":memory:")) as base:
            base.execute("create table alerts (text)")
            base.executemany("insert into alerts values (?)", [[str(r.aside)] for r in rows])
            base.execute(f"create table events ({_line(_titles(log, columns), ',', True)})")
            base.executemany(
                f"insert into events values ({','.join('?' * len(columns))})",
                [[stored(row.cells[name]) for name in columns] for row in rows],
            )
            base.commit()
            return base.serialize()

    log.render = render


def workbook(rng, log):
    log.keys["sheet"] = rng.choice([None, "events"])

    def stored(cell):
        if isinstance(cell, str):
            return re.sub("[\0-\x08\x0b\x0c\x0e-\x1f]", "", cell)  # which XML cannot hold
        is_foreign = getattr(cell, "tzinfo", None) or (
            type(cell) is float and not math.isfinite(cell)
        )
        return str(cell) if is_foreign else cell

    def render(rows, columns):
        book, sink = openpyxl.Workbook(), io.BytesIO()
        alerts, events = book.active, book.create_sheet("events")
        alerts.append([f"Field {number}" for number, _ in enumerate(columns)])
        events.append(_titles(log, columns))
        for row in rows:
            events.append([stored(row.cells[name]) for name in columns])
            if row.aside:
                alerts.append(list(map(stored, row.aside.values())))
        book.save(sink)
        return sink.getvalue()

    log.render = render


def in_memory(rng, log):
    """What `beam_dp.release` takes."""
    if len(log.files) > 1:
        return parquet(rng, log)
    log.is_typed = rng.random() < 0.5

    def render(rows, columns):
        if log.is_typed:
            return _arrow(log, rows, columns)
        cells = [[row.cells[name] for name in columns] for row in rows]
        return pd.DataFrame(cells, columns=_titles(log, columns), dtype=object)

    log.render = render
    return None


def _text(rng, log, lines):
    ending = rng.choice(["\n", "\n", "\r\n"])
    encoding = rng.choice(["utf-8"] * 5 + ["utf-8-sig", "utf-16", "cp1252"])
    log.as_text = lambda rows, columns: ending.join(lines(rows, columns))
    log.render = lambda *table: (log.as_text(*table) + ending).encode(encoding, "replace")
    log.pack = rng.choice([bytes] * 8 + [gzip.compress, bz2.compress, _zipped])
    if log.pack is _zipped and log.keys.get("sensor") == "$file":
        log.pack = bytes


def _zipped(content):
    with zipfile.ZipFile(sink := io.BytesIO(), "w") as archive:
        archive.writestr("export/log.txt", content)
    return sink.getvalue()


def _titles(log, names):
    return [log.titles.get(name, name) for name in names]


def _line(cells, mark=",", quotes_all=False):
    """As RFC 4180 has it. Where spaces delimit, an empty field needs quotes too."""
    special = re.compile(r'["\s]|^$' if mark == " " else f'["\r\n{mark}]')
    texts = ["" if cell is None else str(cell) for cell in cells]
    return mark.join(
        '"' + text.replace('"', '""') + '"' if quotes_all or special.search(text) else text
        for text in texts
    )


def _row(row, names, mark=",", quotes_all=False):
    return _damaged(row, _line([row.cells.get(name) for name in names], mark, quotes_all), mark)


def _damaged(row, line, mark=","):
    return row.damage(line, mark) if row.damage else line


def _record(log, cells, names):
    """A dotted name is a path."""
    record = {}
    for name in names:
        outer, _, inner = log.titles.get(name, name).partition(".")
        record[outer] = {inner: cells[name]} if inner else cells[name]
    return record


def _json(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}": {_json(inner)}' for key, inner in value.items()) + "}"
    return value if isinstance(value, Literal) else json.dumps(value, default=str)


def _ticks(cells):
    """With times as microseconds, in which form they may lie beyond Python's years."""

    def ticks(time):
        utc = time.astimezone(dt.UTC).replace(tzinfo=None) if time.tzinfo else time
        return (utc - EPOCH) // dt.timedelta(microseconds=1)

    return {n: ticks(cell) if isinstance(cell, dt.datetime) else cell for n, cell in cells.items()}


def _arrow(log, rows, columns):
    kinds = _record(log, {name: ARROW[kind] for name, kind in columns.items()}, columns)
    schema = pa.schema({n: pa.struct(k) if isinstance(k, dict) else k for n, k in kinds.items()})
    return pa.Table.from_pylist([_record(log, _ticks(r.cells), columns) for r in rows], schema)


# Each with its weight.
WRITERS = {delimited: 6, influx: 2, json_lines: 2, json_document: 3}
WRITERS |= {parquet: 1, avro: 2, sqlite: 1, workbook: 1.5, in_memory: 1}
