import contextlib
import json
import subprocess
import sys

import jsonschema
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_dp import BeamDpError, Spec
from beam_dp.spec import clock, limits, schema
from tests import support

GOOD = """\
time: {period: 3min, start: 2024-01-01, end: 2024-01-02}
input:
  where: {state: [ON, no]}
zones:
  no: [007, 1.10]
  lab: [ON]
privacy:
  epsilon: 1
  delta: 1e-6
  events_per_visit: 4
outputs:
  hour:
    zones: [lab]
    filter: {type: moving_sum, window: 1h}
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "spec.yaml").write_bytes(text.encode(encoding))
    return Spec.from_file(tmp_path / "spec.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_ids_stay_text_and_numbers_are_numbers(tmp_path, encoding):
    spec = load(tmp_path, GOOD.replace("lab", "büro").replace("\n", "\r\n"), encoding)
    assert spec.zones == {"no": ("007", "1.10"), "büro": ("ON",)}
    assert spec.input.where == {"state": ("ON", "no")}
    assert (spec.privacy.delta, spec.time.periods) == (1e-6, 480)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("epsilon", "epsilom", "line 8: privacy.epsilom: unknown key. Did you mean 'epsilon'?"),
        ("  delta: 1e-6\n", "  delta: 1e-6\n  delta: 1\n", "line 10: the key 'delta' is repeated"),
        ("  delta: 1e-6\n", "", "line 7: privacy: the key 'delta' is missing"),
        (
            "1e-6",
            "0\n  noise: gaussian",
            "line 9: privacy.delta: Gaussian noise needs a delta above 0",
        ),
        ("epsilon: 1", "epsilon: .nan", "line 8: privacy.epsilon: '.nan' is not a number"),
        ("epsilon: 1", "epsilon: -1", "out of range"),
        ("visit: 4", "visit: 1.5", "Use a whole number"),
        ("visit: 4", "visit: {lab: 1}", "no number for no"),
        (
            "zones: [lab]",
            "zones: [lap]",
            "line 13: outputs.hour.zones[0]: there is no zone 'lap'. Did you mean 'lab'?",
        ),
        ("zones: [lab]", "zones: [lab, lab]", "listed twice"),
        ("[ON]\np", "[007]\np", "line 6: zones.lab[0]: sensor '007' is already in zone 'no'"),
        ("moving_sum", "moving_summ", "Did you mean 'moving_sum'?"),
        ("1h", "10min", "not a whole number of 3min periods. Use 9min"),
        ("1h", "1m", "'1m' is not a duration"),
        ("1h", "9999999", "Use 1 to 131,072 periods"),
        ("moving_sum, window: 1h", "iir, b: [1], a: [1, -1]", "unstable"),
        ("2024-01-02", "2023-01-02", "the end is not after the start"),
        ("2024-01-02", "2150-01-02", "the limit is 16,777,216"),
        ("2024-01-01", "01/02/2024", "line 1: time.start: '01/02/2024' is not a date"),
        ("period: 3min", "timezone: Europe/Berlim", "Did you mean 'Europe/Berlin'?"),
        ("  where", "  time_format: '%d/%M/%Y %H:%M'\n  where", "%m is the month"),
        ("  where", "  debounce: 7s\n  where", "divides the period"),
        ("  lab: [ON]", "\tlab: [ON]", "line 6: not valid YAML"),
    ],
)
def test_mistakes_are_placed_and_explained(tmp_path, old, new, expected):
    with pytest.raises(BeamDpError) as caught:
        load(tmp_path, GOOD.replace(old, new))
    assert str(caught.value).startswith(str(tmp_path / "spec.yaml"))
    assert expected in str(caught.value)


def test_a_running_total_asks_for_a_horizon():
    total = support.one_output({"type": "running_total"})
    with pytest.raises(BeamDpError, match=r"time\.horizon"):
        support.make_spec(time={"end": None}, outputs=total)
    assert support.make_spec(time={"end": None, "horizon": "1d"}, outputs=total).time.periods == 480


def test_zones_from_a_table_with_an_output_each(tmp_path):
    (tmp_path / "zones.csv").write_text(
        "Floor plan\r\nZone; Sensor\r\nhall;007\r\n\r\nlab;8\r\nhall;9\r\n", "utf-16"
    )
    each = {"zones": "each", "filter": {"type": "count"}}
    spec = Spec.from_file(
        support.write_spec(tmp_path, zones="zones.csv", outputs={"now": each, "in {zone}": each})
    )
    assert spec.zones == {"hall": ("007", "9"), "lab": ("8",)}
    assert spec.output_names == ["now_hall", "now_lab", "in hall", "in lab"]
    assert [output.terms[0].zones for output in spec.outputs] == [(0,), (1,), (0,), (1,)]
    (tmp_path / "zones.csv").write_text("sensor,zone\n1,a\n2\n")
    with pytest.raises(BeamDpError, match=r"zones\.csv, line 3"):
        Spec.from_file(tmp_path / "spec.yaml")


def test_a_spec_survives_json_and_matches_its_schema():
    mixed = [
        {"zones": {"lab": -0.5}, "filter": {"type": "fir", "taps": [1, -1]}},
        {"zones": "all", "filter": {"type": "running_total"}},
    ]
    written = support.spec_dict(
        time={"timezone": "Asia/Kolkata", "lateness": "90s"},
        input={"person": "badge", "debounce": "10s", "where": {"state": "ON"}},
        privacy={
            "events_per_visit": {"lobby": 1, "lab": 2, "attic": 3},
            "visits_per_zone": 2,
            "min_gap": "1h",
        },
        mechanism={"type": "wiener", "delay": "6min"},
    )
    written["outputs"]["mixed"] = mixed
    spec = Spec.from_dict(written)
    stored = json.loads(json.dumps(spec.to_dict()))
    assert Spec.from_dict(stored) == spec
    shipped = json.loads((support.ROOT / "schemas/spec.json").read_text())
    assert shipped == schema.spec_schema(), "run `make schemas`"
    jsonschema.validate(written, shipped)
    jsonschema.validate(stored, shipped)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(support.spec_dict(privacy={"epsilom": 1}), shipped)


LAUGHS = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 15)
)
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
from beam_dp.cli import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (LAUGHS, "values, with aliases"),
        ("a: " + "[" * 100_000, "nest"),
        ("a: " + "[" * 30 + "]" * 30, "levels deep"),
        ("a: &a [*a]", "not defined yet"),
        ("#" * (limits.SPEC_BYTES + 1), "at most 8,388,608 bytes"),
        (
            GOOD.replace(
                "  lab:", "".join(f"  z{i}: s{i}\n" for i in range(limits.ZONES)) + "  lab:"
            ),
            "Use 1 to 100,000",
        ),
        (
            GOOD.replace("moving_sum, window: 1h", f"fir, taps: {[1] * (limits.TAPS + 1)}"),
            "too many",
        ),
    ],
    ids=["aliases", "endless nesting", "nesting", "cycle", "size", "zones", "taps"],
)
def test_limits_refuse_under_a_cap_on_memory_and_time(tmp_path, text, expected):
    (tmp_path / "spec.yaml").write_text(text)
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, "plan", tmp_path / "spec.yaml"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert expected in done.stderr


WORDS = st.sampled_from(
    [
        "all",
        "each",
        "1h",
        "0",
        "-1",
        "1e400",
        "nan",
        "count",
        "lab",
        "zones",
        "filter",
        "type",
        "terms",
        "",
        "null",
        "true",
        "9999-12-31",
        "\0",
    ]
)
VALUES = st.recursive(
    WORDS | st.text(max_size=8) | st.floats() | st.none(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
)


def _paths(document, prefix=()):
    for key, value in document.items():
        yield (*prefix, key)
        if isinstance(value, dict):
            yield from _paths(value, (*prefix, key))


@given(st.lists(VALUES, min_size=4, max_size=4))
def test_any_value_anywhere_gives_a_spec_or_a_clear_error(values):
    complete = support.make_spec(input={"time_format": "unix_s", "debounce": "1s"}).to_dict() | {
        "outputs": support.spec_dict()["outputs"]
    }
    for number, path in enumerate(_paths(complete)):
        document = inner = json.loads(json.dumps(complete))
        for key in path[:-1]:
            inner = inner[key]
        inner[path[-1]] = values[number % 4]
        try:
            assert Spec.from_dict(document).outputs
        except BeamDpError as error:
            assert str(error).startswith("the spec: ")


@given(
    st.integers(0, len(GOOD)),
    st.integers(0, 6),
    st.text("[]{}:,&*!|>'\"%@#-? \n\t\x00\x85é1", max_size=4),
)
def test_any_edit_of_the_text_gives_a_spec_or_a_clear_error(tmp_path, at, cut, inserted):
    try:
        assert load(tmp_path, GOOD[:at] + inserted + GOOD[at + cut :]).outputs
    except BeamDpError as error:
        assert "spec.yaml" in str(error)


@given(
    st.text("0123456789.,-e smhdinw٣", max_size=12),
    st.integers(0, 10**6),
    st.sampled_from(["s", "min", "h", "d"]),
)
def test_durations(noise, number, unit):
    seconds = {"s": 1, "min": 60, "h": 3600, "d": 86400}[unit]
    assert clock.parse_duration(f"{number}{unit}") == number * seconds * 10**6
    assert clock.parse_duration(str(number), 7) == 7 * number
    with contextlib.suppress(BeamDpError):
        assert clock.parse_duration(noise, 7) >= 0


@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", "America/New_York", "Australia/Lord_Howe", "Africa/Casablanca"]
)
def test_local_times_agree_with_zoneinfo(zone):
    naive = np.arange("2023-12-01", "2025-01-01", np.timedelta64(20, "m"), "datetime64[us]")
    expected = [clock.parse_instant(str(time), zone) for time in naive]
    assert clock.local_to_utc(naive.astype(np.int64), zone).tolist() == expected


def test_anchors_and_merges_work(tmp_path):
    text = GOOD.replace("  hour:", "  hour: &hour") + "  other: {<<: *hour, zones: [no]}\n"
    assert load(tmp_path, text).outputs[1].terms[0].filter["window"] == 20
