import json
import os
import pty
import subprocess
import sys
import termios

import duckdb
import jsonschema
import pandas as pd
import pyarrow.parquet as pq
import pytest

import beam_dp
from beam_dp.store import release
from tests import support


def schema(name):
    return json.loads((support.ROOT / f"schemas/{name}.json").read_text())


@pytest.fixture
def job(tmp_path):
    support.events().to_csv(tmp_path / "log.csv", index=False)
    return [
        "run",
        support.write_spec(tmp_path),
        "--input",
        tmp_path / "log.csv",
        "--output",
        tmp_path / "out",
    ]


@pytest.mark.parametrize(
    ("name", "periods"), [("muenster", 364 * 96), ("casas", 30 * 480), ("citibike", 31 * 96)]
)
def test_the_real_logs_give_a_row_per_output_and_period(name, periods, cli, tmp_path):
    cli(
        "run",
        support.shared(f"specs/{name}.yaml"),
        "--input",
        support.real_log(name),
        "--output",
        tmp_path,
    )
    frame = pd.read_parquet(tmp_path)
    assert len(frame) == len(frame.drop_duplicates(["time", "output"]).dropna()) == 2 * periods


def test_the_counts_of_a_real_log_agree_with_pandas():
    spec, trips = (
        support.real_spec("citibike"),
        pd.read_csv(support.real_log("citibike"), parse_dates=["Start Time"]),
    )
    quarters = pd.date_range("2016-07-01", "2016-08-01", freq="15min", inclusive="left")
    for row, stations in zip(support.real_counts("citibike"), spec.zones.values()):
        own = trips[trips["Start Station ID"].astype(str).isin(stations)]
        assert (
            row.tolist()
            == own["Start Time"]
            .dt.floor("15min")
            .value_counts()
            .reindex(quarters, fill_value=0)
            .tolist()
        )


def test_a_release_opens_in_pandas_and_duckdb_and_matches_its_schemas(job, cli, tmp_path):
    cli(*job)
    out = tmp_path / "out"
    assert [(field.name, str(field.type)) for field in pq.read_table(out).schema] == [
        ("time", "timestamp[us, tz=UTC]"),
        ("output", "string"),
        ("value", "double"),
        ("stderr", "double"),
    ]
    assert duckdb.sql(f"select count(*) from read_parquet('{out}')").fetchall() == [(240,)]
    manifest = json.loads((out / "_release.json").read_text())
    jsonschema.validate(manifest, schema("release"))
    assert manifest["private"] is True and manifest["guarantee"]["bounds"] == "assumed"
    assert "your assumption" in manifest["guarantee"]["text"]
    message = json.loads(next(release.to_messages(next(out.glob("*.parquet")).read_bytes())))
    jsonschema.validate(message, schema("row"))
    assert list(message) == ["time", "output", "value", "stderr"]
    assert set(schema("event")["properties"]) == set(beam_dp.Event._fields)
    assert "already holds a release" in cli(*job, status=2).err


def test_an_empty_log_gives_the_same_files_and_a_warning(job, cli, tmp_path):
    assert "NOT PRIVATE" in cli(*job, "--insecure-seed", 1).err
    (tmp_path / "log.csv").write_text("")
    assert "pure noise" in cli(*job[:-1], tmp_path / "empty", "--insecure-seed", 1).err
    assert sorted(os.listdir(tmp_path / "out")) == sorted(os.listdir(tmp_path / "empty"))
    assert (tmp_path / "out/_release.json").read_text() == (
        tmp_path / "empty/_release.json"
    ).read_text()
    assert json.loads((tmp_path / "out/_release.json").read_text())["private"] is False
    full, empty = (pd.read_parquet(tmp_path / name) for name in ("out", "empty"))
    assert (
        full.drop(columns="value").equals(empty.drop(columns="value"))
        and (empty["value"] != 0).all()
    )


def test_a_bad_row_stops_the_job_or_is_counted(job, cli, tmp_path):
    with open(tmp_path / "log.csv", "a") as log:
        log.write("soon,m1\n2024-01-01,\n")
    assert "log.csv, line 602: cannot read the time 'soon'" in cli(*job, status=2).err
    assert not (tmp_path / "out").exists()
    support.write_spec(tmp_path, input={"on_bad_rows": "skip"})
    assert "Left out: 2 bad rows" in cli(*job).err


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["--input", "nothing*.csv"], "No file matches 'nothing*.csv'"),
        (["--modle", "m.json"], "Unknown argument --modle"),
        (["--runner=FlinkRunner", "--insecure_seed=1"], "Unknown argument --insecure_seed"),
        (["--dry_run=true"], "--dry_run works on Dataflow only"),
        (["--mechanism", "weiner"], "Did you mean 'wiener'?"),
        (["--mechanism", "wiener"], "needs a model"),
        (["--model", "absent.json"], "cannot read the model"),
        (["--until", "2024-01-02"], "--state and --until go together"),
        (["--output", "pubsub://projects/p/subscriptions/s"], "projects/P/topics/NAME"),
        (["--runner=Flunk"], "Beam refuses the options"),
    ],
)
def test_wrong_flags(words, expected, job, cli, tmp_path):
    assert expected in cli(*job, *words, status=2).err
    assert not (tmp_path / "out").exists()


def test_plan_speaks_plainly_and_in_json(cli, tmp_path):
    spec = support.write_spec(tmp_path, privacy={"delta": 0.05})
    shown = cli("plan", spec)
    assert (
        "Who is protected" in shown.out
        and "attic" in shown.out
        and "too large for a real release" in shown.err
    )
    figures = json.loads(
        cli(
            "plan", spec, "--json", "--target-rmse", "hour=0.1", "--visits", 4, "--every", "30d"
        ).out
    )
    assert (figures["mechanism"], figures["epsilon"], figures["delta"]) == ("zfe", 1, 0.05)
    assert figures["outputs"]["hour"]["rmse"] < figures["outputs"]["hour"]["input_noise_rmse"]
    # Four visits too far apart to meet double the sensitivity.
    from dp_accounting import gaussian_mechanism

    assert figures["frequent_visitor"]["epsilon"] == pytest.approx(
        gaussian_mechanism.get_epsilon_gaussian(1.332778 / 2, 0.05), rel=1e-4
    )
    needed = support.make_spec(privacy={"delta": 0.05, "epsilon": figures["target"]["epsilon"]})
    assert 0.099 < beam_dp.design(needed).rmse["hour"] <= 0.1


def test_a_target_error_with_a_model(cli, tmp_path):
    support.ar_model(["lobby", "lab", "attic"]).to_file(tmp_path / "model.json")
    figures = json.loads(
        cli(
            "plan",
            support.write_spec(tmp_path),
            "--model",
            tmp_path / "model.json",
            "--json",
            "--target-rmse",
            1,
        ).out
    )
    assert len(figures["mechanisms"]) == 6 and figures["mse_bounds"]["smoother"] < figures["mse"]
    needed = support.make_spec(privacy={"epsilon": figures["target"]["epsilon"]})
    assert 0.98 < max(beam_dp.design(needed, model=tmp_path / "model.json").rmse.values()) <= 1


def test_check_shows_what_the_log_holds(cli, tmp_path):
    rows = [
        "2023-12-31 23:00,m1,ON",
        "2024-01-01 00:01,m1,ON",
        "2024-01-01 00:02,m9,ON",
        "2024-01-01 00:02,m2,OFF",
        "oops",
        "2024-01-01 04:00,m3,ON",
    ]
    (tmp_path / "log.csv").write_text("\n".join(["time,sensor,state", *rows]))
    words = [
        "check",
        support.write_spec(tmp_path, input={"where": {"state": "ON"}}),
        "--input",
        tmp_path / "log.csv",
    ]
    found = json.loads(cli(*words, "--json", status=2).out)
    assert (found["rows"], found["events"], found["first"]) == (6, 2, "2023-12-31T23:00:00+00:00")
    assert {k: n for k, n in found["left_out"].items() if n} == dict.fromkeys(
        ["bad_rows", "filtered", "unknown_sensor", "before_range"], 1
    )
    assert (found["unknown_sensors"], found["silent_sensors"]) == ({"m9": 1}, ["m2", "m4"])
    assert found["gaps"] == [
        {"from": "2024-01-01T00:03:00+00:00", "periods": 79},
        {"from": "2024-01-01T04:03:00+00:00", "periods": 39},
    ]
    assert "log.csv, line 6" in cli(*words, status=2).out
    assert sorted(os.listdir(tmp_path)) == ["log.csv", "spec.yaml"]


LOG = support.events(50).assign(time=lambda frame: frame["time"].dt.tz_localize(None))
SAMPLES = {
    "csv": lambda path: LOG.rename(columns={"sensor": "Device: id"}).to_csv(
        path, index=False, sep=";"
    ),
    "parquet": lambda path: LOG.to_parquet(path),
    "json": lambda path: LOG.to_json(path, orient="records", lines=True, date_format="epoch"),
    "no header": lambda path: path.write_text(
        LOG.to_csv(index=False, header=False).replace(",", " ")
    ),
    "wide": lambda path: pd.crosstab(LOG["time"], LOG["sensor"]).to_csv(path),
}


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_drafted_spec_reads_its_sample(kind, cli, tmp_path):
    SAMPLES[kind](tmp_path / "log")
    draft = cli("init", tmp_path / "log")
    assert "must be public knowledge" in draft.out
    (tmp_path / "spec.yaml").write_text(draft.out)
    assert (
        json.loads(cli("check", tmp_path / "spec.yaml", "--input", tmp_path / "log", "--json").out)[
            "events"
        ]
        == 50
    )


def test_help_plan_fit_and_release_need_no_beam(tmp_path):
    support.events().assign(time=lambda frame: frame["time"] - pd.Timedelta("7d")).to_csv(
        tmp_path / "old.csv"
    )
    script = """
import contextlib, sys, pyarrow, beam_dp
from beam_dp.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert main(["fit", "spec.yaml", "--public-history", "old.csv", "--output", "model.json"]) == 0
assert main(["plan", "spec.yaml", "--model", "model.json"]) == 0
plan = beam_dp.design(beam_dp.Spec.from_file("spec.yaml"))
assert len(beam_dp.release(plan, pyarrow.table({"time": ["2024-01-01"], "sensor": ["m1"]}))) == 240
assert "apache_beam" not in sys.modules
"""
    support.write_spec(tmp_path)
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_a_normal_run_prints_no_library_warnings(job):
    done = subprocess.run(
        [sys.executable, "-m", "beam_dp", *job, "--runner=DirectRunner"],
        capture_output=True,
        text=True,
    )
    assert done.stderr == "Read 600 rows, with 600 events in the range and zones.\n"
    assert done.stdout.startswith("Published 240 rows")


def test_progress_shows_on_a_terminal():
    script = "import time; from beam_dp.cli.common import progress\n"
    script += "with progress(10) as advance: time.sleep(1.2); advance(5)"
    terminal, child = pty.openpty()
    termios.tcsetwinsize(child, (24, 80))
    subprocess.run([sys.executable, "-c", script], stderr=child, check=True)
    assert b"Reading:  50%" in os.read(terminal, 4096)


def test_the_demo_says_what_it_wrote(cli, tmp_path):
    shown = cli("demo", "--output", tmp_path, "--days", 2).out
    assert len(pd.read_parquet(tmp_path / "release")) == 2 * 960
    stated = json.loads((tmp_path / "release/_release.json").read_text())["spec"]
    assert (stated["privacy"]["unit"], stated["input"]["person"]) == ("day", "badge")
    # With this allowance, Gaussian noise is planned to be less, but drops most of the events.
    assert "Laplace noise on every count" in " ".join(shown.split())
    assert "with adaptive" in shown and (tmp_path / "release.html").exists()
    assert (
        str(tmp_path / "release") in shown and (tmp_path / "report.html").stat().st_size > 100_000
    )
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes").touch()
    assert "holds other files" in cli("demo", "--output", tmp_path / "mine", status=2).err


def test_the_public_api_is_what_it_says():
    assert all(getattr(beam_dp, name).__doc__ for name in beam_dp.__all__)
    assert beam_dp.design(support.make_spec()).mechanism == "zfe"
