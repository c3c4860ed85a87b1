"""Every ordinary form of a log gives the clean file's release; every doubtful one is refused."""

import bz2
import gzip
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_dp
from beam_dp import BeamDpError
from beam_dp.logs import reading
from beam_dp.logs.text import chunks
from beam_dp.spec import limits
from beam_dp.storage.local import Storage
from tests import support
from tests.spec.test_parse import CAPPED

ZONES = {"lobby": ["7", "tür"], "lab": ["12"]}
LOG = support.events(200, sensors=["7", "tür", "12", "99"]).assign(n=np.arange(200) % 4)
LOG = LOG.assign(time=LOG["time"].dt.tz_localize(None), note="a note")
CSV = LOG.to_csv(index=False)
HEADER, *LINES = CSV.splitlines()
ISO = LOG.assign(time=LOG["time"].dt.strftime("%Y-%m-%dT%H:%M:%S"))


def spec_with(**source):
    return support.make_spec(zones=ZONES, input={"count": "n"} | source)


def release_of(spec, *paths):
    return support.run_on_counts(beam_dp.design(spec), support.read_counts(spec, *paths)).values


def assert_like_clean(spec, *paths):
    clean = beam_dp.release(beam_dp.design(spec_with()), LOG, insecure_seed=1)
    assert np.array_equal(release_of(spec, *paths).T.ravel(), clean["value"])


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def lines(*parts):
    return "\n".join(part if isinstance(part, str) else "\n".join(part) for part in parts) + "\n"


def json_lines(change=lambda i, row: row):
    return lines(
        [
            json.dumps(change(i, row), ensure_ascii=False)
            for i, row in enumerate(ISO.to_dict("records"))
        ]
    )


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


FORMS = {
    "csv": CSV,
    "tabs": LOG.to_csv(index=False, sep="\t"),
    "semicolons": LOG.to_csv(index=False, sep=";"),
    "bars": LOG.to_csv(index=False, sep="|"),
    "runs of spaces": ISO.drop(columns="note").to_string(index=False),
    "aligned, with spaces in fields": LOG.to_csv(index=False).replace(",", "   "),
    "spaces and quotes": LOG.to_csv(index=False, sep=" "),
    "json lines": json_lines(),
    "json with mixed types and key case": json_lines(
        lambda i, row: (
            {k.upper(): int(v) if str(v).isdigit() else v for k, v in row.items()}
            if i % 3 == 1
            else row
        )
    ),
    "gzip": gzip.compress(CSV.encode()),
    "gzip in two members": gzip.compress(CSV[:999].encode()) + gzip.compress(CSV[999:].encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "zstd": zstd(CSV.encode()),
    "compressed utf-16 json": gzip.compress(json_lines().encode("utf-16")),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 big-endian with no mark": CSV.encode("utf-16-be"),
    "windows-1252": CSV.encode("cp1252"),
    "decomposed accents": CSV.replace("ü", "u\u0308"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "no final newline": CSV.rstrip(),
    "all quoted": LOG.to_csv(index=False, quoting=1),
    "quoted delimiters and newlines": LOG.assign(note='one, "two"\nthree').to_csv(index=False),
    "spaces around quotes": LOG.to_csv(index=False, quoting=1).replace('","', '" , "'),
    "a stray inch mark": CSV.replace("a note", 'a 5" pipe', 1),
    "blank rows": lines("", HEADER, "", LINES[:50], ",,,", "   ", LINES[50:], ""),
    "comments": lines(
        "# exported, at last", HEADER, LINES[:9], "# " + LINES[9], '#note,"', LINES[9:]
    ),
    "a commented header": "# " + CSV,
    "a title": lines("Sensor export, January", "Site: main,,,", "", HEADER, LINES),
    "sep= line": "sep=;\r\n" + LOG.to_csv(index=False, sep=";"),
    "concatenated": lines(HEADER, LINES[:70], "\ufeff" + HEADER, LINES[70:]),
    "header case and spaces": lines(" Time ,SENSOR,  N,Note", LINES),
    "padded fields": CSV.replace(",", " , "),
    "trailing delimiters": lines(HEADER, [line + "," for line in LINES]),
    "counts as 3.0": LOG.astype({"n": float}).to_csv(index=False),
    "counts as 3,0": LOG.astype({"n": float}).to_csv(index=False, sep=";", decimal=","),
    "ids as 7.0": CSV.replace(",7,", ",7.0,"),
}


@pytest.mark.parametrize("chunk_bytes", [chunks.CHUNK_BYTES, 700])
@pytest.mark.parametrize("form", FORMS)
def test_text_forms(form, chunk_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", chunk_bytes)
    assert_like_clean(spec_with(), write(tmp_path / "log", FORMS[form]))


def test_no_header_with_date_and_clock_apart(tmp_path):
    text = lines([line.replace(",", " ").removesuffix(" a note") for line in LINES])
    spec = spec_with(columns=["date", "clock", "sensor", "n"], time=["date", "clock"])
    assert_like_clean(spec, write(tmp_path / "log", text))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_parquet_times_and_dictionaries(unit, zone, tmp_path):
    table = pa.Table.from_pandas(LOG)
    table = table.set_column(0, "time", table["time"].cast(pa.timestamp(unit, zone)))
    pq.write_table(
        table.set_column(1, "sensor", table["sensor"].dictionary_encode()),
        tmp_path / "log",
        row_group_size=64,
    )
    assert_like_clean(spec_with(), tmp_path / "log")


def test_partitioned_folders(tmp_path):
    LOG.to_parquet(tmp_path / "set", partition_cols=["sensor"])
    (tmp_path / "set/_SUCCESS").write_text("not data")
    assert_like_clean(spec_with(), tmp_path / "set")


def test_files_that_differ_in_order_format_and_id_type(tmp_path):
    numeric, rest = LOG[LOG["sensor"] != "tür"], LOG[LOG["sensor"] == "tür"]
    numeric[::2].astype({"sensor": int}).to_parquet(tmp_path / "a")
    numeric[1::2].astype({"sensor": float, "n": float}).to_parquet(tmp_path / "b")
    rest[["n", "sensor", "time"]].to_csv(tmp_path / "c", index=False)
    write(tmp_path / "empty", "")
    write(tmp_path / "header only", HEADER)
    assert_like_clean(spec_with(), tmp_path / "*", tmp_path / "a")  # `a` is named twice


def test_a_number_matches_an_id_with_leading_zeros_and_text_does_not(tmp_path):
    spec = support.make_spec(zones={"lobby": ["007"], "lab": ["8"]})
    log = support.events(10, sensors=[7])
    log.to_parquet(tmp_path / "numbers")
    log.to_csv(tmp_path / "text", index=False)
    assert [support.read_counts(spec, tmp_path / name).sum() for name in ("numbers", "text")] == [
        10,
        0,
    ]
    with pytest.raises(BeamDpError, match="several sensors of the spec spell"):
        support.read_counts(
            support.make_spec(zones={"lobby": ["007"], "lab": ["07"]}), tmp_path / "numbers"
        )


def test_a_wide_table(tmp_path):
    LOG.pivot_table(index="time", columns="sensor", values="n", aggfunc="sum", fill_value=0).to_csv(
        tmp_path / "log"
    )
    spec = support.make_spec(zones=ZONES, input={"wide": True, "sensor": None})
    assert_like_clean(spec, tmp_path / "log")


def test_debounce(tmp_path):
    log = support.events(50).drop_duplicates("time")
    chatter = pd.concat(
        [log.assign(time=log["time"] + pd.Timedelta(milliseconds=ms)) for ms in (0, 200, 900)]
    )
    chatter.to_csv(tmp_path / "chatter", index=False)
    log.to_csv(tmp_path / "clean", index=False)
    debounced = release_of(support.make_spec(input={"debounce": "1s"}), tmp_path / "chatter")
    assert np.array_equal(debounced, release_of(support.make_spec(), tmp_path / "clean"))


@pytest.mark.parametrize("split_bytes", [17, len(HEADER) + 1, 1000, 1001])
@pytest.mark.parametrize("form", ["csv", "crlf", "a title", "json lines", "all quoted"])
def test_large_files_are_split_between_lines(form, split_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "SPLIT_BYTES", split_bytes + (60 if form == "a title" else 0))
    path = write(tmp_path / "log", FORMS[form])
    assert len(reading.split_file(str(path), path.stat().st_size, Storage())) > 3
    assert_like_clean(spec_with(), path)


def test_parquet_is_split_between_row_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "SPLIT_BYTES", 1000)
    LOG.to_parquet(tmp_path / "log", row_group_size=16)
    assert len(reading.split_file(str(tmp_path / "log"), 0, Storage())) > 3
    assert_like_clean(spec_with(), tmp_path / "log")


BAD_ROWS = {
    "2024-01-01 00:00,7,-1,x": "the count in 'n' is '-1'",
    "2024-01-01 00:00,7,2.5,x": "the count in 'n' is '2.5'",
    "2024-01-01 00:00,7,inf,x": "the count in 'n' is 'inf'",
    "2024-01-01 00:00,7,2147483648,x": "from 0 to 2,147,483,647",
    "2024-01-01 00:00,7,,x": "the count in 'n' is missing",
    "2024-01-01 00:00,7,1.000,x": "may mean thousands or decimals",
    "2024-01-01 00:00,,1,x": "the sensor in 'sensor' is missing",
    "2024-02-30 00:00,7,1,x": "cannot read the time '2024-02-30 00:00'",
    "2024-01-01 00:00,7": "found 2 fields, not 4",
    '2024-01-01 00:00,7,1,"x': "a quote is not closed",
}


@pytest.mark.parametrize("row", BAD_ROWS)
@pytest.mark.parametrize("split", [False, True])
def test_a_bad_row_is_placed_or_skipped(row, split, tmp_path, monkeypatch):
    if split:
        monkeypatch.setattr(reading, "SPLIT_BYTES", 2000)
        monkeypatch.setattr(chunks, "CHUNK_BYTES", 700)
    path = write(tmp_path / "log", lines(HEADER, "", LINES[:150], row, LINES[150:]))
    with pytest.raises(BeamDpError) as caught:
        support.read_counts(spec_with(), path)
    assert str(caught.value).startswith(f"{path}, line 153: ") and BAD_ROWS[row] in str(
        caught.value
    )
    if "thousands" not in BAD_ROWS[row]:  # see tests/privacy/test_shared_rows.py
        assert_like_clean(spec_with(on_bad_rows="skip"), path)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            CSV.replace("sensor", "device"),
            "no column 'sensor', which input.sensor names. The columns found are: time, "
            "device, n, note",
        ),
        (lines(LINES), "set input.columns if there is no header"),
        (CSV.replace("note", "n", 1), "several columns are named 'n'"),
        (lines(HEADER, LINES, "n,sensor,time,note"), "columns in another order"),
        (CSV.replace("2024-01-01", "01/02/2024"), "'%d/%m/%Y %H:%M:%S' or '%m/%d/%Y %H:%M:%S'"),
        (lines(HEADER, "1704067200000,7,1,x"), "set input.time_format: unix_ms"),
        (gzip.compress(CSV.encode())[:-200], "damaged or cut short"),
        (b"PAR1" + bytes(100), "the Parquet file is damaged"),
        (b"PK\x03\x04" + bytes(100), "cannot unpack the zip file"),
        (bytes(range(256)) * 10, "in no format that beam-dp reads"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_a_file_that_the_spec_does_not_describe_stops_even_with_skip(content, expected, tmp_path):
    with pytest.raises(BeamDpError) as caught:
        support.read_counts(spec_with(on_bad_rows="skip"), write(tmp_path / "log", content))
    assert str(caught.value).startswith(str(tmp_path / "log")) and expected in str(caught.value)


def test_bad_rows_of_json_and_parquet_are_placed(tmp_path):
    with pytest.raises(BeamDpError, match="line 201: this is not a JSON object"):
        support.read_counts(spec_with(), write(tmp_path / "log", json_lines() + '{"time": \n'))
    LOG.assign(n=LOG["n"].where(LOG.index != 70)).to_parquet(tmp_path / "log", row_group_size=16)
    with pytest.raises(BeamDpError, match="row 71: the count in 'n' is missing"):
        support.read_counts(spec_with(), tmp_path / "log")


def test_an_endless_line_is_refused_under_a_cap_on_memory_and_time(tmp_path):
    member = gzip.compress(b"x" * (64 << 20))
    path = write(tmp_path / "log", gzip.compress(CSV.encode()) + member * 64)  # 4 GiB unpacked
    command = [sys.executable, "-c", CAPPED, "check", support.write_spec(tmp_path), "--input", path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert f"line 202: the line is over {limits.LINE_BYTES:,} bytes" in done.stderr
