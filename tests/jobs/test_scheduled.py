import json
import shutil
import stat
import traceback

import numpy as np
import pandas as pd
import pytest

import beam_dp
from beam_dp import files
from beam_dp.jobs import scheduled
from beam_dp.jobs.durable import DurableRelease
from beam_dp.transforms.launch.options import ChosenRunner
from tests import support
from tests.support import assert_same_release


@pytest.fixture
def night(cli, tmp_path):
    """Runs the scheduled job in `tmp_path` up to an hour of the day."""
    support.write_spec(tmp_path)
    support.events().to_csv(tmp_path / "log.csv", index=False)

    def run(hour, *more, log="log.csv", output="out", seed=("--insecure-seed", 1), status=0):
        folders = [
            "--input",
            tmp_path / log,
            "--output",
            tmp_path / output,
            "--state",
            tmp_path / "state",
        ]
        return cli(
            "run",
            tmp_path / "spec.yaml",
            *folders,
            "--until",
            f"2024-01-01 {hour:02}:00",
            *seed,
            *more,
            status=status,
        )

    return run


def whole(tmp_path, log=None, **options):
    plan = beam_dp.design(beam_dp.Spec.from_file(tmp_path / "spec.yaml"), **options)
    return beam_dp.release(plan, support.events() if log is None else log, insecure_seed=1)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["zfe", "wiener", "decision_feedback"])
def test_muenster_in_twelve_months_equals_one_run(mechanism, cli, tmp_path, muenster_model):
    spec = support.shared("specs/muenster.yaml").read_text()
    # A loop is asked for by name, as the default may well choose none on this log.
    (tmp_path / "spec.yaml").write_text(
        spec + "mechanism: {delay: 2, weighting: unweighted, decisions: soft}\n"
    )
    job = [
        "run",
        tmp_path / "spec.yaml",
        "--input",
        support.real_log("muenster"),
        "--model",
        muenster_model,
        "--mechanism",
        mechanism,
        "--insecure-seed",
        4,
    ]
    cli(*job, "--output", tmp_path / "once")
    for month in pd.date_range("2025-02-01", periods=12, freq="MS"):
        cli(
            *job,
            "--output",
            tmp_path / "monthly",
            "--state",
            tmp_path / "state",
            "--until",
            month.date(),
        )
    assert len(list((tmp_path / "monthly").glob("*.parquet"))) == 12
    assert_same_release(tmp_path / "monthly", tmp_path / "once")


@pytest.mark.parametrize("mechanism", ["zfe", "input_noise", "output_noise"])
def test_people_and_running_totals_carry_over(mechanism, night, tmp_path):
    outputs = support.spec_dict()["outputs"] | {
        "total": {"zones": "all", "filter": {"type": "running_total"}}
    }
    support.write_spec(
        tmp_path,
        outputs=outputs,
        input={"person": "badge"},
        privacy={"visits_per_zone": 3, "min_gap": "1h", "zones_per_person": 2},
    )
    log = support.events().assign(badge=np.arange(600) % 37)
    log.to_csv(tmp_path / "log.csv", index=False)
    night(1, "--mechanism", mechanism)
    for hour in (2, 5, 9):
        night(hour)
    assert_same_release(tmp_path / "out", whole(tmp_path, log, mechanism=mechanism))


def test_a_repeat_changes_nothing_and_the_state_is_private(night, tmp_path):
    assert "events after --until are left for the next run" in night(2, seed=()).err
    assert "in time already published" in night(4, seed=()).err
    before = snapshot(tmp_path / "out"), snapshot(tmp_path / "state")
    for hour in (4, 2):
        assert "Nothing to do" in night(hour, seed=()).out
    assert (snapshot(tmp_path / "out"), snapshot(tmp_path / "state")) == before
    assert [
        stat.S_IMODE((tmp_path / name).stat().st_mode) for name in ("state", "state/state.bin")
    ] == [0o700, 0o600]
    assert json.loads(before[0]["_release.json"])["private"] is True
    assert "cannot apply to a private release" in night(5, status=2).err


def test_events_after_until_are_picked_up_with_only_new_files(night, tmp_path):
    log = support.events()
    log[:333].to_csv(tmp_path / "first.csv", index=False)
    log[333:].to_csv(tmp_path / "second.csv", index=False)
    night(2, log="first.csv")
    assert "first.csv again" in night(6, log="second.csv").err
    assert_same_release(tmp_path / "out", whole(tmp_path))


def test_an_empty_interval_takes_a_flag_that_changes_no_value(night, tmp_path):
    early = support.events(100, 20)
    early.to_csv(tmp_path / "log.csv", index=False)
    night(1, "--allow-empty")
    before = snapshot(tmp_path / "out")
    assert "--allow-empty" in night(6, status=2).err
    assert snapshot(tmp_path / "out") == before
    night(6, "--allow-empty")
    assert_same_release(tmp_path / "out", whole(tmp_path, early))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"privacy": {"epsilon": 2}}, "privacy.epsilon changed"),
        ({"time": {"period": "6min"}}, "time.period"),
        ({"zones": {"lobby": ["m1"], "lab": ["m3", "m2"], "attic": ["m4"]}}, "zones changed"),
        ({"outputs": support.one_output({"type": "count"})}, "outputs changed"),
    ],
)
def test_a_changed_spec_is_refused(changes, named, night, tmp_path):
    night(1)
    support.write_spec(tmp_path, **changes)
    assert named in night(2, status=2).err
    support.write_spec(tmp_path, name="renamed", input={"on_bad_rows": "skip"})
    night(2)


def test_damaged_old_lost_and_misplaced_state(night, tmp_path):
    path = tmp_path / "state/state.bin"
    assert "lie one inside the other" in night(1, output=".", status=2).err
    night(1)
    old = path.read_bytes()
    night(2)
    good, published = path.read_bytes(), snapshot(tmp_path / "out")
    for content, expected in [
        (old, "an older copy"),
        (good[:500] + bytes([good[500] ^ 1]) + good[501:], "checksum does not match"),
        (b"", "checksum does not match"),
        (good.replace(b"state 2", b"state 3", 1), "Upgrade beam-dp"),
    ]:
        path.write_bytes(content)
        assert expected in night(3, status=2).err
    path.write_bytes(good)
    assert "lacks periods" in night(3, output="elsewhere", status=2).err
    path.chmod(0o644)
    assert "chmod 600" in night(3, status=2).err
    shutil.rmtree(tmp_path / "state")
    assert "has no state, yet a release has begun" in night(3, status=2).err
    assert snapshot(tmp_path / "out") == published


def test_the_future_cannot_be_published(cli, tmp_path):
    spec = support.write_spec(tmp_path, time={"end": None})
    result = cli(
        "run",
        spec,
        "--input",
        spec,
        "--output",
        tmp_path / "out",
        "--state",
        tmp_path / "state",
        "--until",
        "2190-01-01",
        status=2,
    )
    assert "is in the future" in result.err


def test_a_second_run_at_the_same_time_is_turned_away(night, tmp_path):
    with files.locked(tmp_path / "state/lock"):
        assert "another run is using this state" in night(1, status=2).err
    assert "Published 40 rows" in night(1).out


def test_the_state_does_not_grow(cli, tmp_path):
    spec, sizes = support.write_spec(tmp_path, time={"end": None}), []
    support.events().to_csv(tmp_path / "log.csv", index=False)
    for until in ("2024-02-01", "2025-02-01"):
        cli(
            "run",
            spec,
            "--input",
            tmp_path / "log.csv",
            "--output",
            tmp_path / "out",
            "--state",
            tmp_path / "state",
            "--until",
            until,
            "--allow-empty",
        )
        sizes.append((tmp_path / "state/state.bin").stat().st_size)
    assert sizes[1] == pytest.approx(sizes[0], abs=16)


def test_the_post_filter_can_switch_to_a_model_and_change_its_delay(night, tmp_path):
    model = tmp_path / "model.json"
    support.ar_model(["lobby", "lab", "attic"], mean=2).to_file(model)
    mechanism = {"prefilter": "zero_forcing", "delay": 3}
    support.write_spec(tmp_path, mechanism=mechanism)
    night(2)
    night(4, "--model", model)
    waiting = whole(tmp_path, model=model)
    assert "needs a model" in night(5, status=2).err
    support.write_spec(tmp_path, mechanism=mechanism | {"delay": 0})
    night(6, "--model", model)
    parts = [whole(tmp_path)[:80], waiting[80:154], whole(tmp_path, model=model)[154:]]
    assert_same_release(tmp_path / "out", pd.concat(parts))


@pytest.mark.parametrize("first_row", [0, 400])
def test_a_large_run_commits_several_times(first_row, night, tmp_path, monkeypatch):
    log = support.events()[first_row:]
    log.to_csv(tmp_path / "log.csv", index=False)
    monkeypatch.setattr(scheduled, "_VALUES_PER_COMMIT", 4 * 35)
    if first_row:
        assert "no rows from" in night(3, status=2).err and not (tmp_path / "out").exists()
    due, told = (log["time"] < "2024-01-01 05:00").sum(), night(5)
    assert f"Read {len(log)} rows, with {due} events" in told.err
    assert f"{len(log) - due} events after --until" in told.err
    assert "Published 200 rows" in told.out and len(list(tmp_path.glob("out/part-*"))) > 2
    night(6)
    assert_same_release(tmp_path / "out", whole(tmp_path, log))


def test_remote_workers_get_a_copy_of_the_state_and_the_command_publishes(
    night, tmp_path, monkeypatch
):
    support.write_spec(tmp_path, privacy={"budget": {"epsilon": 2, "delta": 1e-6, "ledger": "l"}})
    monkeypatch.setattr(ChosenRunner, "on_this_machine", False)
    assert "--temp_location" in night(2, status=2).err
    on_a_worker, real = set(), DurableRelease.publish

    def publish(release, *arguments):
        on_a_worker.add(any("apache_beam" in call.filename for call in traceback.extract_stack()))
        return real(release, *arguments)

    monkeypatch.setattr(DurableRelease, "publish", publish)
    for hour in (2, 6):
        night(hour, f"--temp_location={tmp_path}/shared")
    assert on_a_worker == {False} and not list((tmp_path / "shared").iterdir())
    assert len(json.loads((tmp_path / "l").read_text())["releases"]) == 1
    support.write_spec(tmp_path)
    assert_same_release(tmp_path / "out", whole(tmp_path))
