"""Workbooks, archives, databases and documents, and the shapes of real tables."""

import gzip
import io
import json
import lzma
import sqlite3
import zipfile

import fastavro
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_dp
from beam_dp import BeamDpError
from beam_dp.jobs.gather import Gatherer
from beam_dp.logs.rows import Decoder
from beam_dp.logs.suspicions import doubts
from beam_dp.logs.tables import read_table
from beam_dp.storage.local import Storage
from tests import support
from tests.logs import test_independence as alone
from tests.logs.test_logs import (
    CSV,
    HEADER,
    ISO,
    LINES,
    LOG,
    assert_like_clean,
    lines,
    spec_with,
    write,
    zstd,
)

RECORDS = ISO.to_dict("records")


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def database(**tables):
    base = sqlite3.connect(":memory:")
    for name, (columns, *rows) in tables.items():
        base.execute(f"create table [{name}] ({', '.join(columns)})")
        base.executemany(f"insert into [{name}] values ({', '.join('?' * len(columns))})", rows)
    return base.serialize()


def avro(records, codec="null"):
    fields = [{"name": name, "type": ["null", "string", "long", "double"]} for name in records[0]]
    fastavro.writer(
        data := io.BytesIO(), {"type": "record", "name": "r", "fields": fields}, records, codec
    )
    return data.getvalue()


GRID = [list(LOG), *LOG.to_numpy().tolist()]
TEXT_GRID = [list(ISO), *ISO.to_numpy().tolist()]
FORMS = {
    "xlsx": workbook(
        notes=[["About"]], data=[["Counts"], [], *GRID, ["Total", None, 9], ["Source: us"]]
    ),
    "zip": zipped(
        **{
            "a/1.csv": lines(HEADER, LINES[:9]),
            "2.gz": gzip.compress(lines(HEADER, LINES[9:]).encode()),
            "README.txt": "Hello",
            "__MACOSX/x": "\0",
        }
    ),
    "a workbook in a zip": zipped(a=workbook(data=GRID)),
    "parquet in a zip": zipped(a=LOG.to_parquet()),
    "sqlite": database(settings=[["a"], [1]], events=TEXT_GRID),
    "avro": avro(RECORDS, "snappy"),
    "json array": json.dumps(RECORDS),
    "json array under a comment": "// exported\n" + json.dumps(RECORDS, indent=1),
    "json array, a row a line": "[\n" + ",\n".join(map(json.dumps, RECORDS)) + "\n]",
    "json in an object, packed": gzip.compress(
        json.dumps({"links": [{"a": 1}], "d": {"rows": RECORDS}}).encode()
    ),
    "xz": lzma.compress(CSV.encode()),
    "padded gzip": gzip.compress(CSV.encode()) + bytes(999),
    "zstd after a skippable frame": b"\x50\x2a\x4d\x18\x04\0\0\0abcd" + zstd(CSV.encode()),
    "units, subtotals and notes": lines(
        HEADER, "local,-,cars,", LINES[:9], "Subtotal,,5,", LINES[9:], "Total,,9,", "Made by: us"
    ),
    "a table for people": lines(
        "+--+--+",
        f"|{HEADER}|".replace(",", "|"),
        "+==+==+",
        [f"|{n}|".replace(",", "|") for n in LINES],
        "200 rows in set",
    ),
    "row names": lines(HEADER, [f"{i},{line}" for i, line in enumerate(LINES)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_are_read_and_drafted(form, cli, tmp_path):
    path = write(tmp_path / "log", FORMS[form])
    assert_like_clean(spec_with(), path)
    drafted = beam_dp.Spec.from_file(write(tmp_path / "spec.yaml", cli("init", path).out)).input
    assert (drafted.time, drafted.sensor, drafted.count) == (("time",), ("sensor",), "n")


@pytest.mark.parametrize("kind", ["json", "parquet", "frame"])
def test_dotted_paths_and_other_names(kind, tmp_path):
    rows = [
        {"at": {"local": r["time"]}, "a.b": r["sensor"], "a": {"b": "x"}, "m": [r["n"]]}
        for r in RECORDS
    ]
    spec = spec_with(time="at.local", sensor="a.b", count="n", rename={"m.0": "n"})
    if kind == "frame":
        found = Gatherer(spec).add_pieces(read_table(pd.DataFrame(rows), Decoder(spec))).result()
        assert found.cells.count.sum() == LOG[LOG["sensor"] != "99"]["n"].sum()
    else:
        content = (
            lines(map(json.dumps, rows)) if kind == "json" else pd.DataFrame(rows).to_parquet()
        )
        assert_like_clean(spec, write(tmp_path / "log", content))


def one_row(text, **source):
    spec = support.make_spec(
        input={"count": "n"} | source, time={"period": "1h", "end": "2024-01-03"}
    )
    names = [*spec.input.time, "n"]
    (piece,) = read_table(
        {"sensor": ["m1"]} | {n: [c] for n, c in zip(names, text.split(";"))}, Decoder(spec)
    )
    events = piece.decoded.events
    return piece.problems or ((events.time[0] - spec.time.start) / 3.6e9, events.count[0])


@pytest.mark.parametrize(
    ("text", "source", "expected"),
    [
        ("2024-01-01 06:00-07:00;1", {}, (6, 1)),
        ("2024-01-01 23:00 - 00:00;1", {}, (23, 1)),
        ("2024-01-01 06:00:00-06:14:59;1", {}, (6, 1)),
        ("2024-01-01T06:00-07:00;1", {}, (13, 1)),
        ("2024-01-01 06:00:00-07:00;1", {}, (13, 1)),
        ("2024-01-01 09:00-07:00;1", {}, (16, 1)),
        ("2024-01-01 06:00-07:00;1", {"time_format": "%Y-%m-%d %H:%M%z"}, (13, 1)),
        ("02/01/2024;06-08;1", {"time": ["d", "h"], "time_format": "%d/%m/%Y %H"}, (30, 1)),
        (
            "01/02/2024 12:00:00 AM;6:30;1",
            {"time": ["d", "h"], "time_format": "%m/%d/%Y %H:%M"},
            (30.5, 1),
        ),
        ("2.1.24;1", {"time_format": ["%d/%m/%Y", "%d.%m.%y"]}, (24, 1)),
        ("45292.3333;1", {"time_format": "excel"}, (8, 1)),
        ("45292;0.25;1", {"time": ["d", "h"], "time_format": "excel"}, (6, 1)),
        ("2024-01-01;1'234", {}, (0, 1234)),
        ("2024-01-01;1,234,567", {"max_count": 5000}, (0, 5000)),
        ("2024-01-01;1.234", {"thousands": "point"}, (0, 1234)),
        ("2024-01-01;1.734", {"round_counts": True}, (0, 2)),
        ("2024-01-01;1.234,6", {"round_counts": True}, (0, 1235)),
    ],
)
def test_times_and_counts(text, source, expected):
    assert one_row(text, **source) == expected


def test_a_column_of_times_for_each_sensor(cli, tmp_path):
    path = write(
        tmp_path / "log",
        "m1,m3\n2024-01-01 00:01,2024-01-01 00:04\n,2024-01-01 00:05\n2024-01-01 00:07\n",
    )
    counts = support.read_counts(
        support.make_spec(input={"wide": "times", "time": None, "sensor": None}), path
    )
    assert (
        counts[:2, :3].tolist() == [[1, 0, 1], [0, 2, 0]] and "wide: times" in cli("init", path).out
    )


def far_cell():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(data := io.BytesIO())
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: zipped(a=bytes(80 << 20)), "the limit for it is"),
        (far_cell, "spans over 20,000,000 cells"),
        (lambda: zipped(a=zipped(b=CSV)), "inside another"),
        (lambda: FORMS["zip"][:-30], "cannot unpack"),
        (lambda: workbook(a=GRID, b=GRID), "input.sheet"),
        (lambda: database(a=TEXT_GRID, b=TEXT_GRID), "input.table"),
        (lambda: json.dumps({"a": RECORDS, "b": RECORDS}), "input.table"),
        (lambda: FORMS["json array"][:-9], "damaged or cut short"),
        (lambda: FORMS["avro"][:-40], "damaged"),
        (lambda: FORMS["sqlite"][:5000], "cannot read the SQLite file"),
        (lambda: json.dumps([{"when": 1}] * 3), "no column 'time'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(content, words, tmp_path):
    with pytest.raises(BeamDpError, match=words):
        support.read_counts(spec_with(on_bad_rows="skip"), write(tmp_path / "log", content()))


def test_a_sheet_or_table_is_named(tmp_path):
    assert_like_clean(
        spec_with(sheet=["a", "c"]),
        write(tmp_path / "x", workbook(a=GRID[:9], b=GRID, c=GRID[:1] + GRID[9:])),
    )
    assert_like_clean(
        spec_with(table="b"), write(tmp_path / "y", database(a=TEXT_GRID[:5], b=TEXT_GRID))
    )


CELLS = st.sampled_from([alone.T, "a", "007", 7, 1.5, "Total", "time", "sensor", "", None])
WRITERS = {
    "xlsx": lambda rows: workbook(data=[["time", "sensor"], *rows]),
    "sqlite": lambda rows: database(events=[["time", "sensor"], *rows]),
    "avro": lambda rows: avro([{"time": t, "sensor": s} for t, s in rows]),
    "array": lambda rows: json.dumps([{"time": t, "sensor": s} for t, s in rows]).encode(),
    "zip": lambda rows: zipped(a="time,sensor\n" + "".join(f"{t},{s}\n" for t, s in rows)),
}


@settings(max_examples=80)
@given(st.sampled_from(sorted(WRITERS)), CELLS, CELLS, st.integers(0, 40))
def test_one_added_row_moves_the_counts_by_itself(form, time, sensor, place):
    rows = [(t, "a") for t in alone.TIMES]
    logs = (rows, [*rows[:place], (time, sensor), *rows[place:]])
    alone.assert_one_row_apart(
        *(alone.in_file(alone.spec_with(), WRITERS[form](log)) for log in logs)
    )


def said(frames, **changes):
    spec = support.make_spec(
        time={"period": "1h", "end": "2025-01-01", "timezone": "Europe/Berlin"}, **changes
    )
    gatherer = Gatherer(spec)
    for frame in frames:
        gatherer.add_pieces(read_table(frame, Decoder(spec)))
    return " ".join(doubts(gatherer.result().notes))


def test_doubtful_tables_name_their_key_and_plain_ones_do_not():
    hours, counted = (
        pd.date_range("2024-01-01", periods=8000, freq="h", tz="UTC"),
        {"input": {"count": "n"}},
    )
    plain = pd.DataFrame(
        {"time": hours, "sensor": "m1", "n": np.random.default_rng(0).poisson(9, 8000)}
    )
    assert not said([plain], **counted) and not said([plain[plain["n"] > 12]], **counted)
    assert "input.id" in said([plain[:500], plain[480:]], **counted)  # two exports overlap
    assert "input.cumulative" in said(
        [plain.assign(n=plain.groupby(hours.date)["n"].cumsum())], **counted
    )
    assert "time.period" in said([plain[(hours.month != 5) | (hours.hour == 0)]], **counted)
    local = plain.assign(time=hours.tz_convert("Europe/Berlin").tz_localize(None))
    assert "time.timezone" in said([local], **counted) and "time.timezone" in said([local])
    assert "'m1'" in said([plain.assign(sensor="M1*")])
    assert "'state: ON'" in said([plain.assign(state="on")], input={"where": {"state": "ON"}})


@pytest.mark.parametrize("name", ["muenster", "citibike", "casas"])
def test_the_real_logs_raise_no_false_doubt_and_are_drafted(name, cli, tmp_path):
    spec, log = support.shared(f"specs/{name}.yaml"), support.real_log(name)
    doubts = json.loads(cli("check", spec, "--input", log, "--json").out)["doubts"]
    # Münster's log does lack one of the two hours of the autumn night.
    assert ["occurs twice" in doubt for doubt in doubts] == [True] * (name == "muenster")
    drafted = beam_dp.Spec.from_file(write(tmp_path / "spec.yaml", cli("init", log).out))
    own = beam_dp.Spec.from_file(spec).input
    assert len(drafted.input.time) == len(own.time) and drafted.input.count == own.count
    assert bool(drafted.privacy.allowance) == (name == "citibike") and drafted.privacy.unit == "day"


def test_init_on_a_count_table_with_a_title_an_hour_column_and_a_total(cli, tmp_path):
    rows = [
        f"{day}/03/2024,{hour},{2 * hour + 7 + day % 5},{hour + day % 5},{hour + 7}"
        for day in range(10, 20)
        for hour in (0, 1, 2, 3, 2 + 2)
    ]
    text = lines("Bridge counts,March 2024", "Date,Hour,Bridge Total,East,West", rows)
    spec = beam_dp.Spec.from_file(
        write(tmp_path / "spec.yaml", cli("init", write(tmp_path / "log", text)).out)
    )
    assert (spec.input.time, spec.sensors, spec.time.length) == (
        ("Date", "Hour"),
        ["East", "West"],
        "1h",
    )
    assert spec.input.time_format == ("%d/%m/%Y %H",) and spec.mechanism.type == "adaptive"


FILES = ["a.csv", "b.txt", "_SUCCESS", "x/c.csv", "x/y/d.csv", "x/.e.csv", "_tmp/f.csv"]
GLOBS = {
    "": "a b c d", "/": "a b c d", "/*": "a b c d", "/**/*.csv": "a c d", "/*.csv": "a",
    "/*/": "c d", "/x/*/?.csv": "d", "/[ab].*": "a b", "/_tmp/*": "f", "/_SUCCESS": "_",
}  # fmt: skip


def assert_globs(storage, folder):
    for name in FILES:
        storage.write(f"{folder}/{name}", b"x")
    for pattern, expected in GLOBS.items():
        found = storage.match(folder + pattern)
        assert " ".join(sorted(path.rpartition("/")[2][0] for path in found)) == expected, pattern


def test_local_globs(tmp_path):
    assert_globs(Storage(), str(tmp_path))


@pytest.mark.parametrize("content", ["# only\n# remarks\n", '"unclosed\n'])
def test_init_refuses_a_sample_with_no_rows(content, cli, tmp_path):
    assert "error:" in cli("init", write(tmp_path / "log", content), status=2).err
