"""A draft is published with the release, so it never lists what may be people."""

import hashlib
import json
import re
import uuid
from pathlib import Path

import pandas as pd
import pytest

import beam_dp
from tests.logs.test_formats import database, workbook

TIMES = [f"2024-03-04 08:{i // 6:02}:{i % 6 * 9 + 1:02}" for i in range(300)]
PEOPLE = {
    "macs": [f"02:ab:00:00:0c:{i:02x}" for i in range(6)],
    "macs with dots": ["02ab.0000.0c01", "02ab.0000.0c02"],
    "bare macs": ["02AB00000C01", "02AB00000C02"],
    "emails": ["kim@example.org", "lee@example.org"],
    "uuids": [str(uuid.uuid5(uuid.NAMESPACE_OID, text)) for text in "abc"],
    "hashes": [hashlib.sha256(text).hexdigest()[:16] for text in (b"a", b"b")],
    "ipv4": ["192.0.2.17", "192.0.2.18"],
    "ipv6": ["2001:db8::17", "2001:db8::18"],
    "phones": ["+44 7700 900123", "+44 7700 900124"],
    "local phones": ["(202) 555-0143", "(202) 555-0144"],
    "plates": ["AB12 CDE", "XY34 ZZZ"],
    "plates with dashes": ["B-XY 123", "M-AB 42"],
    "names": ["Alder Example", "Cedar Example"],
    "surnames first": ["EXAMPLE, Zoë", "O'SAMPLE, Ørjan"],
    "given names": ["alice", "ivan"],
    "logins": ["alder.example", "cedar.example"],
    "numbered users": ["user17", "user18"],
    "serials": ["4000123456", "4000123457"],
    "many values": [f"k{i}x" for i in range(150)],
    "one among places": ["north door", "south door", "kim@example.org"],
}
SURNAMES, BADGES = ["qzkov", "wvxson", "xample"], ["10432", "10877", "20119"]


def cycled(values):
    return [values[i % len(values)] for i in range(len(TIMES))]


@pytest.fixture
def draft(cli, tmp_path):
    def of(columns, name="log.csv", **options):
        table = {"time": TIMES} | {key: cycled(values) for key, values in columns.items()}
        pd.DataFrame(table).to_csv(tmp_path / name, index=False, **options)
        (tmp_path / "spec.yaml").write_text(text := cli("init", tmp_path / name).out)
        return text

    return of


def assert_left_out(values, text):
    assert "zones are left out" in text
    assert not [value for value in values if value in text]


@pytest.mark.parametrize("column", ["sensor", "device", "x"])
@pytest.mark.parametrize("kind", PEOPLE)
def test_values_that_look_like_people_are_left_out_under_any_name(kind, column, draft):
    assert_left_out(PEOPLE[kind], draft({column: PEOPLE[kind]}))


@pytest.mark.parametrize("column", ["name", "device_id", "x", "home_station"])
def test_values_of_no_known_form_need_a_name_that_says_place(column, draft):
    assert_left_out(["qzk", "wvx"], draft({column: ["qzk", "wvx"]}))


@pytest.mark.parametrize(
    ("people", "kind", "places", "values"),
    [
        ("device_mac", "macs", "ap", ["ap-1", "ap-2", "ap-3"]),
        ("Cardholder Name", "names", "Card Reader", ["Main Entrance", "lab"]),
        ("device", "uuids", "room", ["101", "102"]),
        ("x", "emails", "y", ["Kitchen", "Bedroom"]),
    ],
)
def test_the_places_beside_the_people_become_the_zones(
    people, kind, places, values, draft, tmp_path
):
    text = draft({people: PEOPLE[kind], places: values})
    spec = beam_dp.Spec.from_file(tmp_path / "spec.yaml")
    assert (spec.input.sensor, sorted(spec.sensors)) == ((places,), sorted(values))
    assert spec.input.person == people or people in ("device", "x")
    assert not [value for value in PEOPLE[kind] if value in text]


@pytest.mark.parametrize(
    ("column", "values", "more"),
    [
        ("device", SURNAMES, {"presence": ["home", "away"]}),
        ("device", SURNAMES, {"skin_temperature": [33.1, 34]}),
        ("device_id", BADGES, {"step_count": [3, 40, 0, 7]}),
        ("wearable_sensor", BADGES, {}),
        ("entity_id", [f"sensor.{name}_steps" for name in SURNAMES], {}),
        ("teacher", ["T001", "T002"], {}),
        ("name", ["Sarah Hall", "David Lane"], {}),
        ("sensor", ["Office Sarah Example", "Lobby"], {}),
        ("pickup_location", ["12 Elm Street", "Flat 2, 9 Mill Lane"], {}),
        ("sensor", ["ap-1/aabbccddeeff", "ap-2/aabbccddeefa"], {}),
    ],
)
def test_a_sign_of_people_outweighs_a_sign_of_places(column, values, more, draft):
    assert_left_out(values, draft({column: values} | more))


@pytest.mark.parametrize(
    ("column", "values", "more"),
    [
        ("sensor", ["Elizabeth Street", "George Square"], {}),
        ("station", ["100 Main Street", "9 Mill Lane"], {}),
        ("device", ["qzk", "wvx"], {"temperature": [20.5, 21]}),
        ("entity_id", ["binary_sensor.hallway_motion", "binary_sensor.front_door"], {}),
    ],
)
def test_places_that_resemble_people_are_listed(column, values, more, draft, tmp_path):
    draft({column: values} | more)
    assert sorted(beam_dp.Spec.from_file(tmp_path / "spec.yaml").sensors) == sorted(values)


@pytest.mark.parametrize("form", ["file", "mapping"])
def test_run_says_how_to_finish_a_draft_without_zones(form, draft, cli, tmp_path):
    text, spec = draft({"device": ["m01", "qzk"]}), tmp_path / "spec.yaml"
    words = "run", spec, "--input", tmp_path / "log.csv", "--output", tmp_path / "out"
    said = cli(*words, status=2).err
    assert not (tmp_path / "out").exists()
    header, line, mapping = re.findall(r"`(.*?)`", said)
    if form == "file":
        Path(re.search(r"zones file (\S+\.csv)", said)[1]).write_text(f"{header}\n{line}\n")
    else:
        spec.write_text(re.sub(r"(?m)^zones: .*", mapping, text))
    assert "with 150 events in the range and zones" in cli(*words).err


@pytest.mark.parametrize("kind", ["macs", "names", "emails"])
def test_columns_that_are_named_after_people(kind, draft):
    hours = pd.date_range("2024-03-04", periods=len(TIMES), freq="h")
    wide = {name: [1, 0, 2 + i] for i, name in enumerate(PEOPLE[kind])}
    assert_left_out(PEOPLE[kind], draft({"time": list(hours)} | wide))


def test_keys_and_files_that_are_named_after_people(draft, cli, tmp_path):
    assert_left_out(["Alder Example"], draft({}, "Alder Example.csv", header=["time"]))
    rows = [{"time": t, "seen": {mac: "on"}} for t, mac in zip(TIMES, cycled(PEOPLE["macs"][:1]))]
    (tmp_path / "log").write_text("\n".join(map(json.dumps, rows)))
    assert "02:ab" not in cli("init", tmp_path / "log").out


def test_a_first_row_is_not_taken_for_the_header(draft):
    clocks = [time[11:] for time in TIMES]
    assert_left_out(["qzk", "wvx"], draft({"time": clocks, "x": ["qzk", "wvx"]}, header=False))


@pytest.mark.parametrize("names", [SURNAMES, BADGES])
def test_columns_and_files_of_no_known_form_must_count_crowds(names, draft, cli, tmp_path):
    hours = {"time": list(pd.date_range("2024-03-04", periods=len(TIMES), freq="h"))}
    present = {name: [1, 0, 0, 1, 0][i:] for i, name in enumerate(names)}
    assert_left_out(names, draft(hours | present))
    assert_left_out(names, draft({}, f"{names[0]}.csv"))
    passings = pd.DataFrame({name: TIMES[i::3] for i, name in enumerate(names)})
    passings.to_csv(tmp_path / "log", index=False)
    assert_left_out(names, cli("init", tmp_path / "log").out)
    draft(hours | {name: [40, 0, 17, 95, 3][i:] for i, name in enumerate(names)})
    assert beam_dp.Spec.from_file(tmp_path / "spec.yaml").sensors == names


@pytest.mark.parametrize("kind", ["xlsx", "sqlite", "json"])
@pytest.mark.parametrize(
    ("names", "are_alike", "is_shown"),
    [
        (SURNAMES, True, False),
        (BADGES, True, False),
        (["Alder Example", "notes"], False, False),
        (["January", "February"], True, True),
        (["North Gate", "South Gate"], True, True),
        (["Raw Data", "notes"], False, True),
        (["passings", "notes"], False, True),
    ],
)
def test_sheets_and_tables_that_may_be_one_per_person(
    names, are_alike, is_shown, kind, cli, tmp_path
):
    own = [["time", "sensor"], *([time, "lobby"] for time in TIMES[:9])]
    tables = dict.fromkeys(names, own[:5] if are_alike else [["key", "text"], ["a", "b"]])
    tables[names[0]] = own
    if kind == "json":
        arrays = {name: [dict(zip(t[0], row)) for row in t[1:]] for name, t in tables.items()}
        content = json.dumps(arrays).encode()
    else:
        content = (workbook if kind == "xlsx" else database)(**tables)
    (tmp_path / "log").write_bytes(content)
    text = cli("init", tmp_path / "log").out
    assert (names[0] in text, "FILL_IN" in text) == (is_shown, not is_shown)
