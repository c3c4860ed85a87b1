"""Whatever one person's fields hold, the rows of others are read as before, and the job goes on."""

import csv
import gzip
import io
import json
import sqlite3
import zipfile

import fastavro
import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_dp import BeamDpError
from beam_dp.logs import reading
from beam_dp.logs.pieces import stop_at_bad_rows
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import read_table
from beam_dp.logs.text import chunks
from beam_dp.spec import limits
from beam_dp.transforms.sources.broker import Messages
from beam_dp.transforms.sources.messages import MessageDecoder
from tests.logs.test_formats import workbook, zipped
from tests.logs.test_independence import TIMES, T, events_of, in_file, spec_with

NAMES = ["time", "sensor", "badge", "note"]
OTHERS = [dict(zip(NAMES, (time, "a", f"b{i}", "x"))) for i, time in enumerate(TIMES[:12])]
OWN = dict(zip(NAMES, (T, "007", "me", "x")))
SPEC = spec_with(person="badge")


def everyone(place=5, **changes):
    return [*OTHERS[:place], OWN | changes, *OTHERS[place:]]


def true_events(rows=None):
    """With no file, and so no parser, in between."""
    return events_of(read_table(pa.Table.from_pylist(rows or everyone()), Decoder(SPEC)))


def delimited(rows, names=NAMES, header=True, **options):
    writer = csv.DictWriter(out := io.StringIO(), names, **options)
    writer.writerows([dict(zip(names, names))] * header + rows)
    return out.getvalue().encode()


def influx(rows):
    names = ["", "result", "table", "_time", *NAMES]
    tables = (
        delimited([row | {"result": "_result", "table": 0} for row in part], order)
        for part, order in ((rows[:9], names), (rows[9:], names[:4] + NAMES[::-1]))
    )
    return b"#datatype,string,long\r\n" + b"\r\n".join(tables)


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


@pytest.fixture
def small(monkeypatch):
    """Many splits and chunks, and a limit that a short note is over."""
    monkeypatch.setattr(reading, "SPLIT_BYTES", 150)
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 70)
    monkeypatch.setattr(limits, "LINE_BYTES", 2000)


NOTES = {
    "rows": f"\n{T},a,b1,x\n{T},a,b2,x\n",
    "rows in another order": f"\nx,b1,a,{T}\rx,b2,a,{T}\r\n",
    "rows with quotes": f'"\n{T},a,b1,"x\n"\n',
    "a json row": "\n" + json.dumps(OTHERS[0]) + "\n",
    "an influx header": "x\n,result,table,_time,time,badge,sensor,note\ny",
    "a header in another order": "\nsensor,time,badge,note\n",
    "a row by another delimiter": f"x,b1,a,{T},",
    "the start of bzip2": "BZh91AY&SY and so on",
    "a comment": '# "\n',
}
BACKWARDS = {"columns": NAMES[::-1]}
TEXTS = {
    "csv": ({}, delimited),
    "note first": ({}, lambda rows: delimited(rows, NAMES[::-1])),
    "tabs, all quoted": ({}, lambda rows: delimited(rows, delimiter="\t", quoting=csv.QUOTE_ALL)),
    "spaces": ({}, lambda rows: delimited(rows, delimiter=" ")),
    "no header": (BACKWARDS, lambda rows: delimited(rows, NAMES[::-1], False)),
    "gzip, utf-16": ({}, lambda rows: gzip.compress(delimited(rows).decode().encode("utf-16"))),
    "zip": ({}, lambda rows: zipped(log=delimited(rows))),
    "influx": ({}, influx),
    "json lines": ({}, json_lines),
}


@pytest.mark.parametrize("form", TEXTS)
@pytest.mark.parametrize("note", NOTES)
def test_a_note_stays_a_note(note, form, small):
    source, write = TEXTS[form]
    for place in (0, 5):
        content = write(everyone(place, note=NOTES[note]))
        assert in_file(spec_with(person="badge", **source), content) == true_events()


@settings(max_examples=40)
@given(
    st.sampled_from(sorted(TEXTS)),
    st.lists(st.sampled_from([*NOTES.values(), *'",;\t\n\r {[\0\ufeff\\']), max_size=5),
    st.integers(0, 12),
    st.integers(60, 600),
)
def test_any_note_in_any_text_however_it_is_split(form, parts, place, size):
    source, write = TEXTS[form]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reading, "SPLIT_BYTES", size)
        content = write(everyone(place, note="x" + "".join(parts)))
        assert in_file(spec_with(person="badge", **source), content) == true_events()


@pytest.mark.parametrize("form", TEXTS)
@pytest.mark.parametrize("note", ["x" * 70_000, NOTES["rows"] * 99], ids=["one line", "many"])
def test_a_row_over_the_limit_is_a_bad_row_with_all_its_lines(note, form, small, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 900)
    source, write = TEXTS[form]
    content = write(everyone(0, note=note))
    assert in_file(spec_with(person="badge", **source), content) == true_events(OTHERS)
    with pytest.raises(BeamDpError, match=r"line [123]: .* over 2,000 bytes"):
        in_file(spec_with(on_bad_rows="fail", **source), content)


def test_a_stray_quote_takes_no_other_row_however_far_the_next_quote_is(small):
    rows = OTHERS * 20
    header, *lines = delimited(rows).splitlines(keepends=True)
    for last in (b"", b'never,"a",b,c\n'):
        content = b"".join([header, f'{T},a,me,"x\n'.encode(), *lines, last])
        assert in_file(SPEC, content) == true_events(rows)


def test_rows_between_two_quotes_are_told_of(caplog):
    in_file(SPEC, delimited(everyone(note="two\nlines"), NAMES[::-1]))
    assert not caplog.text
    in_file(SPEC, delimited(everyone(note=NOTES["rows"])))
    assert "line 7: a quoted field holds lines that look like rows" in caplog.text


def test_a_line_that_two_delimiters_make_a_row_of_is_bad():
    content = delimited(everyone(note=f"x,b1,a,{T},"), NAMES[::-1], False, delimiter=";")
    source = {"person": "badge", "columns": [*NAMES[::-1], "more"]}
    assert in_file(spec_with(**source), content) == true_events(OTHERS)
    assert in_file(spec_with(**source, delimiter="semicolon"), content) == true_events()


def test_a_first_field_like_a_byte_order_mark_changes_no_encoding():
    content = delimited(everyone(0, note="ÿþ"), NAMES[::-1], False).decode().encode("cp1252")
    assert in_file(spec_with(person="badge", **BACKWARDS), content) == true_events()


@pytest.mark.parametrize("place", [0, 5])
@pytest.mark.parametrize("keys", [{"": "x"}, {"time": "never"}, {"note": {"a": 1}}])
def test_the_keys_of_one_message_have_no_say_in_others(keys, place):
    rows = [{key.upper(): value for key, value in row.items()} for row in OTHERS]
    sent = [
        json.dumps(row).encode() for row in [*rows[:place], keys | {"TIME": "x"}, *rows[place:]]
    ]
    (got,) = MessageDecoder(SPEC).decode(Messages(sent, np.zeros(len(sent), int), None))
    assert (got.origins.tolist(), len(got.letters)) == ([i for i in range(13) if i != place], 1)


def test_brackets_in_the_first_and_last_field_make_no_json_document():
    content = b"[1,1704067200,7,\n2,1704067201,7,\n3,1704067202,7,4]\n"
    spec = spec_with(columns=["note", "time", "sensor", "more"], time_format="unix_s")
    assert in_file(spec, content).total() == 3
    header = b"# note,time,sensor,more\n"
    assert in_file(spec_with(time_format="unix_s"), header + content).total() == 3


DOCUMENTS = {
    "array": json.dumps,
    "array, a row a line": lambda rows: "[\n" + ",\n".join(map(json.dumps, rows)) + "\n]",
    "object": lambda rows: json.dumps({"trips": rows}, indent=1),
    "lines": lambda rows: json_lines(rows).decode(),
}


@pytest.mark.parametrize("form", DOCUMENTS)
@pytest.mark.parametrize(
    "value", ["9" * 4400, "[" * 3000 + '"]\\""' + "]" * 3000, "1e999"], ids=["long", "deep", "big"]
)
def test_any_json_value_in_an_unread_field(value, form):
    content = DOCUMENTS[form](everyone(note="HERE")).replace('"HERE"', value)
    assert in_file(SPEC, content.encode()) == true_events()


def test_a_document_over_the_limit_is_never_read_as_lines(monkeypatch):
    monkeypatch.setattr(limits, "JSON_BYTES", 5000)
    content = DOCUMENTS["array, a row a line"](everyone(note="x" * 5000))
    with pytest.raises(BeamDpError, match="one JSON document"):
        in_file(SPEC, content.encode())


@pytest.mark.parametrize("events", [OTHERS, []], ids=["some events", "none"])
@pytest.mark.parametrize("entries", [[], [OWN], [{"text": "x"}] * 99], ids=["none", "row", "many"])
def test_the_entries_of_a_sibling_array_have_no_say(entries, events):
    def read(name, sibling, **source):
        content = json.dumps({sibling: entries, name: events}).encode()
        return in_file(spec_with(person="badge", **source), content)

    true = true_events(events) if events else {}
    assert read("events", "alerts") == read("trips", "errors") == true
    assert read("trips", "alerts", table="trips") == true
    with pytest.raises(BeamDpError, match=r"input\.table"):
        read("trips", "alerts")


def test_an_array_in_the_only_row_of_json_lines_gives_no_events():
    assert in_file(SPEC, json_lines([OWN | {"note": [1, 2]}])) == true_events([OWN])
    with pytest.raises(BeamDpError, match=r"input\.table"):
        in_file(SPEC, json_lines([OWN | {"note": OTHERS}]))


def grid(rows):
    return [NAMES, *(list(row.values()) for row in rows)]


@pytest.mark.parametrize("note", ['r="ZZ99999"', '<c r="ZZ99999">'])
@pytest.mark.parametrize("in_cdata", [False, True])
def test_text_like_the_place_of_a_cell(note, in_cdata):
    with zipfile.ZipFile(io.BytesIO(workbook(data=grid(everyone(note="HERE"))))) as book:
        text = f"<![CDATA[{note}]]>" if in_cdata else note.replace("<", "&lt;")
        parts = {n: book.read(n).replace(b"HERE", text.encode()) for n in book.namelist()}
    assert in_file(SPEC, zipped(**parts)) == true_events()


@pytest.mark.parametrize(("number", "style"), [(1e9, "[h]:mm:ss"), (-1e20, "yyyy-mm-dd")])
def test_a_cell_too_large_for_its_date_format(number, style):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=grid(everyone(note=number)))))
    book["data"]["D7"].number_format = style
    book.save(data := io.BytesIO())
    assert in_file(SPEC, data.getvalue()) == true_events()


def test_a_row_of_another_sheet_that_spells_the_header():
    alerts = [[None, "what", "who", "why"], NAMES, list(OWN.values())]
    assert in_file(SPEC, workbook(alerts=alerts, data=grid(OTHERS))) == true_events(OTHERS)


@pytest.mark.parametrize(
    ("kind", "logical", "usual", "odd"),
    [
        ("long", "timestamp-millis", 0, 2**63 - 1),
        ("long", "local-timestamp-micros", 0, -(2**63)),
        ("int", "date", 0, 2**31 - 1),
        ("int", "time-millis", 0, -1),
        ("string", "uuid", "0" * 32, "none"),
    ],
)
def test_an_avro_value_that_python_cannot_hold(kind, logical, usual, odd):
    fields = [{"name": name, "type": "string"} for name in NAMES[:3]]
    fields.append({"name": "note", "type": {"type": kind, "logicalType": logical}})
    rows = [row | {"note": odd if row["badge"] == "me" else usual} for row in everyone()]
    fastavro.writer(data := io.BytesIO(), {"type": "record", "name": "r", "fields": fields}, rows)
    assert in_file(SPEC, data.getvalue()) == true_events()


def test_an_unread_sqlite_column_that_cannot_be_computed():
    base = sqlite3.connect(":memory:")
    base.execute("create table log (time, sensor, badge, note)")
    base.executemany("insert into log values (?, ?, ?, ?)", grid(everyone(0, note=-(2**63)))[1:])
    base.execute("create view seen as select *, abs(note) from log")
    assert in_file(spec_with(person="badge", table="seen"), base.serialize()) == true_events()


@pytest.mark.parametrize("own", [[None], [f"x{i}" for i in range(128)]], ids=["null", "many"])
def test_chunks_of_a_table_whose_dictionaries_cannot_be_joined(own):
    parts = [
        pa.DictionaryArray.from_arrays(pa.array(range(len(v)), pa.int8()), pa.array(v, pa.string()))
        for v in (["a"], own)
    ]
    table = pa.table({"time": [T] * (1 + len(own)), "sensor": pa.chunked_array(parts)})
    found = events_of(read_table(table, Decoder(spec_with())))
    assert sum(count for (_, sensor), count in found.items() if sensor == 0) == 1


@pytest.mark.parametrize("split_bytes", [1 << 20, 3000])
@pytest.mark.parametrize("place", [0, 12])
def test_a_flood_of_misfits_warns_and_stops_nothing(place, split_bytes, caplog, monkeypatch):
    monkeypatch.setattr(reading, "SPLIT_BYTES", split_bytes)
    rows = [*OTHERS[:place], *[OWN | {"time": "01/02/2024"}] * 200, *OTHERS[place:]]
    assert in_file(SPEC, delimited(rows)) == true_events(OTHERS)
    assert "input.time_format" in caplog.text
    with pytest.raises(BeamDpError, match=r"input\.time_format"):
        in_file(SPEC, delimited([row for row in rows if row not in OTHERS]))


def test_a_row_that_may_not_be_skipped_stops_a_table_too_and_is_placed():
    spec, table = spec_with(count="n"), {"time": [T] * 2, "sensor": ["a"] * 2, "n": ["9", "1,000"]}
    with pytest.raises(BeamDpError, match=r"row 2: .*input\.thousands"):
        stop_at_bad_rows(*read_table(table, Decoder(spec)), spec)
