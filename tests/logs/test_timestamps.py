import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_dp import BeamDpError
from beam_dp.logs.timestamps import BAD
from beam_dp.logs.timestamps import parse_times as parse_with_formats
from beam_dp.spec.time_patterns import compile_strptime
from tests import support
from tests.logs.test_logs import LOG, assert_like_clean, spec_with


def parse_times(columns, time_format, timezone):
    return parse_with_formats(columns, [time_format] if time_format else [], timezone)


def shifted(time, hours):
    return time.tz_localize("UTC").tz_convert(dt.timezone(dt.timedelta(hours=hours)))


WRITERS = {
    "iso": lambda t, i: t.isoformat(),
    "z": lambda t, i: t.isoformat() + "Z",
    "mixed offsets": lambda t, i: shifted(t, (0, 5.5, -8)[i % 3]).isoformat(),
    "offsets here and there": lambda t, i: [
        str(t),
        f"{shifted(t, 2):%Y-%m-%d %H:%M:%S %z}",
        f"{t} UTC",
        f"{shifted(t, -3):%Y-%m-%dT%H:%M:%S}-03",
    ][i % 4],
    "varying decimals": lambda t, i: f"{t}{'.999999999'[: i % 11]}".rstrip("."),
    "decimal comma": lambda t, i: f"{t},25",
    "basic": lambda t, i: f"{t:%Y%m%dT%H%M%SZ}",
    "no seconds": lambda t, i: f"{t:%Y-%m-%d %H:%M}",
    "week date": lambda t, i: f"{t:%G-W%V-%uT%H:%M:%S}",
    "ordinal date": lambda t, i: f"{t:%Y-%jT%H:%M:%S}",
    "slashes, year first": lambda t, i: f"{t:%Y/%m/%d %H:%M:%S}",
    "unpadded": lambda t, i: f"{t.year}-{t.month}-{t.day} {t.hour}:{t.minute}:{t.second}",
    "day and month name": lambda t, i: f"{t:%d-%b-%Y %H:%M:%S}".upper(),
    "month name and day": lambda t, i: f"{t:%B} {t.day}, {t:%Y %I:%M:%S %p}",
    "12-hour clock": lambda t, i: f"{t:%Y-%m-%d} {t.hour % 12 or 12}:{t:%M:%S}\u202f{t:%p}".lower(),
    "rfc 2822": lambda t, i: f"{t:%a, %d %b %Y %H:%M:%S} GMT",
    "ctime": lambda t, i: t.ctime(),
}


@pytest.mark.parametrize("form", WRITERS)
def test_forms_that_need_no_format(form, tmp_path):
    LOG.assign(time=[WRITERS[form](t, i) for i, t in enumerate(LOG["time"])]).to_csv(
        tmp_path / "log", index=False
    )
    assert_like_clean(spec_with(), tmp_path / "log")


@pytest.mark.parametrize(
    "pattern",
    [
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H:%M:%S.%f",
        "%Y%m%d%H%M%S",
        "%d %b %Y (%T)",
    ],
)
def test_strptime_patterns(pattern, tmp_path):
    LOG.assign(time=LOG["time"].dt.strftime(pattern)).to_csv(tmp_path / "log", index=False)
    assert_like_clean(spec_with(time_format=pattern), tmp_path / "log")


@pytest.mark.parametrize(
    ("unit", "nanoseconds"), [("s", 10**9), ("ms", 10**6), ("us", 10**3), ("ns", 1)]
)
def test_unix_time(unit, nanoseconds, tmp_path):
    ticks = LOG["time"].astype("datetime64[ns]").astype(np.int64) // nanoseconds
    LOG.assign(time=ticks).to_csv(tmp_path / "whole", index=False)
    LOG.assign(time=ticks.astype(str) + ".999999999").to_csv(tmp_path / "decimals", index=False)
    LOG.assign(time=ticks).to_parquet(tmp_path / "typed")
    for name in ("whole", "decimals", "typed"):
        assert_like_clean(spec_with(time_format=f"unix_{unit}"), tmp_path / name)
    with pytest.raises(BeamDpError, match=f"set input.time_format: unix_{unit}"):
        support.read_counts(
            spec_with(time_format="unix_s" if unit == "ms" else "unix_ms"), tmp_path / "whole"
        )


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_both_daylight_saving_changes(day, tmp_path):
    spec = support.make_spec(
        time={"timezone": "Europe/Berlin", "start": day, "end": f"{day} 06:00"}
    )
    local = [f"{day} {clock}" for clock in ("01:30", "02:30", "03:30")]
    # The missing 02:30 moves forward to 03:30; the repeated one is its first occurrence.
    offsets = ["+01:00", "+01:00", "+02:00"] if "03" in day else ["+02:00", "+02:00", "+01:00"]
    for name, times in (
        ("local", local),
        ("stated", [time + offset for time, offset in zip(local, offsets)]),
    ):
        pd.DataFrame({"time": times, "sensor": "m3"}).to_csv(tmp_path / name, index=False)
    counts = support.read_counts(spec, tmp_path / "local")
    assert counts.shape[1] == (100 if "03" in day else 140)
    assert counts.sum() == 3 and (counts == support.read_counts(spec, tmp_path / "stated")).all()


@pytest.mark.parametrize(
    "text",
    [
        "13/01/2024 00:00",
        "1.2.2024",
        "2024-13-01",
        "2023-02-29",
        "2024-01-01 25:00",
        "2024-01-01 13:00 PM",
        "2024-01-01 00:00 EST",
        "2024-01-01T00:00+99:00",
        "0001-01-01",
        "2023-W53-1",
        "Jan 1 00:00",
        "",
    ],
)
def test_doubtful_or_impossible_times_are_never_guessed(text):
    assert parse_times([pa.array([text])], None, "UTC")[0] == BAD


@given(st.datetimes(dt.datetime(1901, 1, 1), dt.datetime(2199, 1, 1)), st.integers(-720, 840))
def test_the_general_parser_agrees_with_python(time, minutes):
    aware = time.replace(tzinfo=dt.timezone(dt.timedelta(minutes=minutes)))
    expected = (aware - dt.datetime(1970, 1, 1, tzinfo=dt.UTC)) // dt.timedelta(microseconds=1)
    texts = [aware.isoformat(), f"{aware:%d %B %Y %I:%M:%S.%f %p %z}"]
    assert parse_times([pa.array(texts)], None, "Asia/Tokyo").tolist() == [expected] * 2


PIECES = st.sampled_from(
    [
        "2024",
        "01",
        "9",
        "-",
        "/",
        ":",
        " ",
        "T",
        "Z",
        "+",
        ".",
        "PM",
        "Mär",
        "W",
        "e9",
        "9" * 20,
        "٣",
        "\0",
        "nan",
    ]
)


@given(
    st.lists(st.lists(PIECES, max_size=12).map("".join) | st.none(), min_size=1, max_size=40),
    st.sampled_from([None, "unix_s", "unix_ns", "%d/%m/%Y"]),
)
def test_any_text_is_a_time_or_bad_whatever_its_neighbours(texts, time_format):
    together = parse_times([pa.array(texts, pa.string())], time_format, "Europe/Berlin").tolist()
    assert together == [
        parse_times([pa.array([text], pa.string())], time_format, "Europe/Berlin")[0]
        for text in texts
    ]


@given(
    st.lists(
        st.sampled_from(
            ["%Y", "%m", "%d", "%H", "%S", "%f", "%q", "%", "%%", "(", "\\", "é", "?P<x>", " "]
        ),
        max_size=5,
    )
)
def test_any_pattern_works_or_is_explained(parts):
    pattern = "%Y%m%d" + "".join(parts)
    try:
        compile_strptime(pattern)
    except BeamDpError as error:
        assert "directive" in str(error) or "twice" in str(error)
    else:
        assert parse_times([pa.array(["x"])], pattern, "UTC")[0] == BAD
