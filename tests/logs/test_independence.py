"""Step 0 of the proof: one added row moves the counts by that row alone."""

import datetime as dt
import decimal
import itertools
import json
import tempfile
import uuid
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import beam_dp
from beam_dp import BeamDpError
from beam_dp.jobs.gather import Gatherer
from beam_dp.logs import reading
from beam_dp.logs.rows import Decoder
from beam_dp.logs.suspicions import doubts
from beam_dp.logs.tables import read_table
from beam_dp.logs.text import chunks
from beam_dp.storage.local import Storage
from tests import support

T = "2024-01-01 01:00:00"
ZONES = {"lobby": ["a"], "lab": ["007"]}
TIMES = [f"2024-01-01 0{i % 6}:{i:02}:00" for i in range(40)]


def spec_with(**source):
    return support.make_spec(zones=ZONES, input={"on_bad_rows": "skip"} | source)


def events_of(pieces):
    """Every event, with all that is known about it."""
    found = Counter()
    for piece in pieces:
        columns = [c for c in vars(piece.decoded.events).values() if c is not None]
        found.update(zip(*(np.asarray(column).tolist() for column in columns)))
    return found


def in_file(spec, content):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "log")).write_bytes(content)
        return events_of(reading.read_files({str(path): len(content)}, Decoder(spec), Storage()))


def assert_one_row_apart(before, after):
    assert before.total() == len(TIMES)
    assert not before - after and (after - before).total() <= 1


def objects(**fields):
    return [json.dumps({"time": t, "sensor": "a"} | fields) for t in TIMES]


THREE = {"columns": ["time", "sensor", "note"]}
# The spec's input, the header, and the rows.
TEXTS = {
    "no header": ({"columns": ["time", "sensor"]}, [], [f"{t},a" for t in TIMES]),
    "no header, commas named": (THREE | {"delimiter": "comma"}, [], [f"{t},a,x" for t in TIMES]),
    "no header, spaces": (
        {"columns": ["day", "clock", "sensor"], "time": ["day", "clock"]},
        [],
        [f"{t} a" for t in TIMES],
    ),
    "header": ({}, ["time,sensor,note"], [f"{t},a,x" for t in TIMES]),
    "tabs": ({}, ["title", "time\tsensor\tnote"], [f"{t}\ta\tx y" for t in TIMES]),
    "quotes": ({}, ["time,sensor,note"], [f'"{t}",a,"x, ""y"""' for t in TIMES]),
    "text after quotes": ({}, ["time,sensor,note"], [f'{t},a,"big" door' for t in TIMES]),
    "rows of three lines": ({}, ["note,time,more,sensor"], [f'x,{t},"1\n2\n3",a' for t in TIMES]),
    "far offsets": ({}, ["time,sensor"], [f"{t}+23:00,a" for t in TIMES]),
    "unix": ({"time_format": "unix_ns"}, ["time,sensor"], ["1704067200999999999,a"] * 40),
    "json": ({}, [], objects(sensor=7)),
    "json with ids": ({"person": "p"}, [], [objects(p=2**62 + i)[i] for i in range(40)]),
    "json in capitals": ({}, [], [json.dumps({"TIME": t, "Sensor": "a"}) for t in TIMES]),
}
ODD_ROWS = [
    f"{T},a,x",
    f'{T},a,"x',
    f'x,{T},"1',
    'x",a',
    "never,a,x",
    "never,a",
    '{"x"},a,b',
    '{"x": 1}',
    "PAR1,a",
    "BZh9,a",
    "sep=;",
    "a\0" * 100,
    "0x10,a",
    json.dumps({"time": T, "sensor": "007", "p": 1.5}),
    json.dumps({"time": T, "sensor": "a", "p": "x"}) * 2,
    json.dumps({"time": 5, "TIME": T, "Sensor": [7], "sensor": 7.0}),
]
WORDS = [T, "a", "007", "7", "1.5", '"', '""', ",", ";", "\t", "|", " ", "#", "{", "}", ":", "\\"]
WORDS += ['"time"', '"sensor"', '"p"', f'"{T}"', "+23:00", "\0", "\ufeff", "\x1a", "é", "null"]
ROWS = (
    st.sampled_from(ODD_ROWS).map(str.encode)
    | st.lists(st.sampled_from(WORDS), max_size=9).map("".join).map(str.encode)
    | st.binary(max_size=30).map(lambda row: b"x" + row.replace(b"\n", b"").replace(b"\r", b""))
)


def check_text(form, row, place, small):
    source, header, rows = TEXTS[form]
    spec, lines = spec_with(**source), [line.encode() for line in header + rows]
    at = len(header) + place
    with pytest.MonkeyPatch.context() as patch:
        if small:
            patch.setattr(chunks, "CHUNK_BYTES", 300)
            patch.setattr(reading, "SPLIT_BYTES", 700)
        logs = (lines, [*lines[:at], row, *lines[at:]])
        assert_one_row_apart(*(in_file(spec, b"\n".join(log) + b"\n") for log in logs))


def with_odd_rows(test):
    """Chance alone seldom puts the row that matters first, in the form where it matters."""
    for row, place in itertools.product(ODD_ROWS, (0, 20)):
        test = example(row=row.encode(), place=place, small=False)(test)
    return test


@pytest.mark.parametrize("form", TEXTS)
@settings(max_examples=20)
@with_odd_rows
@given(row=ROWS, place=st.integers(0, 40), small=st.booleans())
def test_any_line_in_any_text(form, row, place, small):
    check_text(form, row, place, small)


VALUES = st.one_of(
    st.sampled_from([T, "007", "a", 7, 1.5, pd.NaT, pd.NA, "\ud800", 10**400, [1], {"a": 1}]),
    st.sampled_from([np.float32(7), np.datetime64("2024"), decimal.Decimal("NaN"), dt.time(1)]),
    st.datetimes(timezones=st.none() | st.just(dt.timezone(dt.timedelta(hours=5)))),
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    st.binary(max_size=4) | st.uuids() | st.dates(),
)
FRAME = {
    "time": [dt.datetime.fromisoformat(t) for t in TIMES],
    "sensor": [7] * len(TIMES),
    "p": [2**62 + i for i in range(len(TIMES))],
    "n": [2] * len(TIMES),
}


@settings(max_examples=200)
@example({"sensor": "007"}, 0, "frame")
@example({"p": 1.5}, 0, "frame")
@example({"time": dt.datetime(2024, 1, 1, tzinfo=dt.UTC)}, 0, "frame")
@given(
    st.dictionaries(st.sampled_from(sorted(FRAME)), VALUES, min_size=1),
    st.integers(0, 40),
    st.sampled_from(["frame", "dict"]),
)
def test_any_values_in_a_data_frame(changed, place, kind):
    source = {"on_bad_rows": "skip", "person": "p", "count": "n"}
    spec = support.make_spec(zones=ZONES, input=source, time={"timezone": "Asia/Tokyo"})
    added = {
        name: [*cells[:place], changed.get(name, cells[0]), *cells[place:]]
        for name, cells in FRAME.items()
    }
    tables = [pd.DataFrame(t, dtype=object) if kind == "frame" else t for t in (FRAME, added)]
    assert_one_row_apart(*(events_of(read_table(t, Decoder(spec))) for t in tables))


def as_parquet(**columns):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns), sink)
    return bytes(sink.getvalue())


def any_text(cells):
    """A column of strings that need not be UTF-8, as some writers make."""
    return pa.array(cells, pa.binary()).view(pa.string())


STAMPS = [int(pd.Timestamp(t).timestamp()) for t in TIMES]
# The spec's input, the times, their type, and values that the type can hold.
TYPED = [
    ({}, [t.encode() for t in TIMES], any_text, st.binary(max_size=20) | st.just(b"9999-01-01")),
    ({}, STAMPS, lambda c: pa.array(c, pa.timestamp("ms")), st.integers(-(2**63), 2**63 - 1)),
    (
        {"time_format": "unix_s"},
        STAMPS,
        lambda c: pa.array(c, pa.uint64()),
        st.integers(0, 2**64 - 1),
    ),
    ({"time_format": "unix_s"}, [s + 0.5 for s in STAMPS], pa.array, st.floats()),
]


@settings(max_examples=100)
@given(st.data(), st.sampled_from(TYPED), st.none() | st.binary(max_size=3))
def test_any_values_in_parquet(data, typed, sensor):
    source, times, build, values = typed
    logs = [(times, [b"a"] * 40), ([data.draw(values | st.none()), *times], [sensor] + [b"a"] * 40)]
    files = [as_parquet(time=build(t), sensor=any_text(s)) for t, s in logs]
    assert_one_row_apart(*(in_file(spec_with(**source), content) for content in files))


def people(ids, **source):
    """How many people the bounding step sees, and its notes."""
    spec = support.make_spec(
        zones=ZONES, input={"person": "p"} | source, privacy={"events_per_visit": 1}
    )
    with tempfile.TemporaryDirectory() as folder:
        content = as_parquet(time=[T] * len(ids), sensor=["a"] * len(ids), p=ids)
        (path := Path(folder, "log")).write_bytes(content)
        pieces = reading.read_files({str(path): len(content)}, Decoder(spec), Storage())
        gathered = Gatherer(spec).add_pieces(pieces).result()
    return gathered.bounded(spec).count.sum(), gathered.notes


UUIDS = [uuid.UUID(int=2**127 + i).bytes for i in range(900)]


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([i.to_bytes(2) for i in range(900)]),
        pa.array(UUIDS, pa.binary(16)),
        pa.array(UUIDS, pa.uuid()),
        pa.array(range(2**62, 2**62 + 900)),
        pa.array(np.arange(900) + 2.0**52),
    ],
    ids=lambda ids: str(ids.type),
)
def test_ids_that_differ_stay_apart(ids):
    assert people(ids)[0] == 900


@pytest.mark.parametrize("on_bad_rows", ["fail", "skip"])
@pytest.mark.parametrize(
    "ids",
    [np.arange(900) + 2.0**53, np.arange(900, dtype=np.float32) + 2**24, ["4.61169E+18"] * 900],
    ids=["double", "single", "a spreadsheet's text"],
)
def test_ids_that_have_lost_digits_are_refused(ids, on_bad_rows):
    with pytest.raises(BeamDpError, match="has lost digits"):
        people(ids, on_bad_rows=on_bad_rows)


def test_leading_zeros_make_another_id_and_the_operator_is_told():
    count, notes = people(["007", "7", "7.0"])
    assert count == 2 and "input.ignore_zeros" in doubts(notes)[0]
    count, notes = people(["007", "7", "7.0"], ignore_zeros=True)
    assert count == 1 and not doubts(notes)
    assert not doubts(people(["007", "008", "100"])[1])


def test_a_row_may_span_lines_before_its_other_fields(tmp_path):
    (tmp_path / "log").write_text("note,time,sensor\n" + f'"one\ntwo",{T},a\n' * 3)
    assert support.read_counts(support.make_spec(zones=ZONES), tmp_path / "log").sum() == 3


def test_the_function_without_beam_takes_columns_of_mixed_types():
    plan = beam_dp.design(support.make_spec(zones=ZONES))
    mixed = {"time": [T, dt.datetime(2024, 1, 1, 2)], "sensor": [7, "a"]}
    plain = {"time": [T, "2024-01-01 02:00"], "sensor": ["007", "a"]}
    assert (
        len(
            {
                str(beam_dp.release(plan, t, insecure_seed=1)["value"].to_pylist())
                for t in (mixed, plain)
            }
        )
        == 1
    )


@pytest.mark.parametrize("added", [f'{T};;"a,b"', f"{T};", "never;;x"])
def test_a_comma_in_a_table_of_times_with_semicolons_and_no_header(added):
    spec = spec_with(wide="times", columns=["a", "007", "note"], time=None, sensor=None)
    rows = [f";{t};x" for t in TIMES]
    assert_one_row_apart(
        *(in_file(spec, "\n".join(log).encode()) for log in (rows, [*rows, added]))
    )
