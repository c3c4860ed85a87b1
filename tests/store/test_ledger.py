import copy
import json
from concurrent.futures import ThreadPoolExecutor

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.environments import EmbeddedPythonEnvironment

import beam_dp
from beam_dp.storage.local import Storage
from beam_dp.store import ledger
from tests import support
from tests.transforms.recording import Recorder

BUDGET = {"budget": {"epsilon": 1.5, "delta": 1e-6, "ledger": "ledger.json"}}


def test_the_budget_admits_two_releases_and_refuses_a_third(cli, tmp_path):
    # Two releases of epsilon 1 compose to 1.45, not to 2.
    spec = support.write_spec(tmp_path, privacy=BUDGET)
    support.events().to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "bad.csv").write_text("time,sensor\nnever,m1\n")
    job = ["run", spec, "--input", tmp_path / "log.csv", "--output"]
    cli(*job, tmp_path / "a")
    cli(*job, tmp_path / "a", status=2)  # these two publish nothing, and so cost nothing
    cli("run", spec, "--input", tmp_path / "bad.csv", "--output", tmp_path / "b", status=2)
    for until in ("2024-01-01 01:00", "2024-01-01 02:00"):
        cli(*job, tmp_path / "b", "--state", tmp_path / "state", "--until", until)
    assert "over the budget of 1.5" in cli(*job, tmp_path / "c", status=2).err
    assert not (tmp_path / "c").exists()
    with pytest.raises(beam_dp.BeamDpError, match="over the budget"):
        beam_dp.release(beam_dp.design(beam_dp.Spec.from_file(spec)), support.events())

    later = support.write_spec(
        tmp_path,
        "later.yaml",
        privacy=BUDGET,
        time={"start": "2024-01-01 06:00", "end": "2024-01-02"},
    )
    cli("run", later, "--input", tmp_path / "log.csv", "--output", tmp_path / "d")
    shown = json.loads(cli("status", spec, "--json").out)["ledger"]
    assert [round(entry["epsilon_with_overlapping"], 2) for entry in shown] == [1.45, 1.45, 1.0]
    assert shown[0]["zones"] == ["lobby", "lab"]
    shown = cli("status", "--state", tmp_path / "state").out
    assert (
        "40 periods published, up to 2024-01-01T02:00" in shown and shown.count("lobby, lab") == 3
    )


def test_a_damaged_ledger_is_not_taken_for_an_empty_one(tmp_path):
    plan = beam_dp.design(beam_dp.Spec.from_file(support.write_spec(tmp_path, privacy=BUDGET)))
    for content in ("", '{"format_version": 1, "releases": [{}]}'):
        (tmp_path / "ledger.json").write_text(content)
        with pytest.raises(beam_dp.BeamDpError, match="damaged"):
            beam_dp.release(plan, support.events())


def entries(folder):
    return json.loads((folder / "ledger.json").read_text())["releases"]


def test_a_job_is_charged_each_time_that_it_runs_and_not_when_it_is_built(tmp_path):
    plan = beam_dp.design(beam_dp.Spec.from_file(support.write_spec(tmp_path, privacy=BUDGET)))
    pipeline, rows = beam.Pipeline(FnApiRunner()), Recorder()
    events = pipeline | beam.Create([beam_dp.Event("m1", "2024-01-01")])
    events | beam_dp.PrivateFilter(plan) | rows.sink()
    assert [path.name for path in tmp_path.iterdir()] == ["spec.yaml"]
    template = pipeline.to_runner_api(default_environment=EmbeddedPythonEnvironment.default())
    for runs in (1, 2):
        FnApiRunner().run_via_runner_api(copy.deepcopy(template), pipeline.options)
        assert len(entries(tmp_path)) == runs
    with pytest.raises(Exception, match="over the budget"):
        pipeline.run()
    assert len(rows.elements) == 2 * 240


@pytest.mark.parametrize("flag", ["--update", "--savepoint_path=somewhere"])
@pytest.mark.parametrize("source", ["log.csv", "pubsub://projects/p/subscriptions/s"])
def test_a_resume_that_the_runner_would_ignore_is_refused(flag, source, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PUBSUB_EMULATOR_HOST", "127.0.0.1:1")
    support.events().to_csv("log.csv")
    job = ["run", support.write_spec(tmp_path), "--input", source, "--output", "out", flag]
    assert flag.partition("=")[0] in cli(*job, status=2).err
    plan = beam_dp.design(support.make_spec())
    pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([flag]))
    with pytest.raises(beam_dp.BeamDpError, match="would ignore it"):
        pipeline | beam_dp.ReadEvents(source, plan.spec) | beam_dp.PrivateFilter(plan)


def test_links_round_trips_and_new_ledgers(tmp_path, caplog):
    spec = beam_dp.Spec.from_file(support.write_spec(tmp_path, privacy=BUDGET))
    beam_dp.release(beam_dp.design(beam_dp.Spec.from_dict(spec.to_dict())), support.events())
    assert "Started a new ledger" in caplog.text and len(entries(tmp_path)) == 1
    (tmp_path / "other").mkdir()
    linked = beam_dp.design(
        beam_dp.Spec.from_file(support.write_spec(tmp_path / "other", privacy=BUDGET))
    )
    (link := tmp_path / "other/ledger.json").hardlink_to(tmp_path / "ledger.json")
    with pytest.raises(beam_dp.BeamDpError, match="hard link"):
        beam_dp.release(linked, support.events())
    link.unlink()
    link.symlink_to(tmp_path / "ledger.json")
    caplog.clear()
    beam_dp.release(linked, support.events())
    assert link.is_symlink() and len(entries(tmp_path)) == 2 and "new ledger" not in caplog.text


def test_status_adds_up_releases_over_separate_days(cli, tmp_path):
    for day in (1, 2):
        clock = {"start": f"2024-01-0{day}", "end": f"2024-01-0{day} 06:00"}
        spec = support.write_spec(tmp_path, privacy=BUDGET, time=clock)
        beam_dp.release(beam_dp.design(beam_dp.Spec.from_file(spec)), support.events())
    assert "in all of these releases gets epsilon 1.45" in cli("status", spec).out


def test_a_model_of_a_seeded_signal_makes_nothing_private(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    support.write_spec(tmp_path, time=support.end_after(10_080))
    support.events(20_000, 10_080).to_csv("log.csv")
    job = ["run", "spec.yaml", "--input", "log.csv", "--output"]
    cli(*job, "a", "--insecure-seed", 1, "--save-signal", "seeded")
    cli("fit", "spec.yaml", "--signal", "seeded", "--output", "model.json")
    assert "NOT PRIVATE" in cli(*job, "b", "--model", "model.json").err
    cli(*job, "c", "--state", "state", "--until", "2024-01-02")
    cli("apply", "spec.yaml", "--signal", "state", "--output", "d", "--model", "model.json")
    cli(*job, "c", "--state", "state", "--until", "2024-01-03", "--model", "model.json")
    cli(*job, "c", "--state", "state", "--until", "2024-01-04", "--mechanism", "zfe")
    for name in "bcd":
        assert json.loads((tmp_path / name / "_release.json").read_text())["private"] is False


def test_progress_only_rises_and_outlives_a_charge(tmp_path):
    plan = beam_dp.design(beam_dp.Spec.from_file(support.write_spec(tmp_path, privacy=BUDGET)))
    spec, storage = plan.spec, Storage()
    ledger.note_progress("a", 5, spec, storage)
    assert ledger.progress_of("a", spec, storage) == 0 and not (tmp_path / "ledger.json").exists()
    for name in "ab":
        ledger.charge(name, spec, plan.prefilter, storage)
    notes = [(name, periods * 7 % 20) for periods in range(20) for name in "ab"]
    with ThreadPoolExecutor(4) as writers:
        list(writers.map(lambda note: ledger.note_progress(*note, spec, storage), notes))
    before = (tmp_path / "ledger.json").read_bytes()
    ledger.charge("a", spec, plan.prefilter, storage)
    assert (tmp_path / "ledger.json").read_bytes() == before
    longer = spec.with_range(spec.time.start, spec.time.start_of(500))
    ledger.charge("a", longer, plan.prefilter, storage)
    assert [ledger.progress_of(name, spec, storage) for name in "abc"] == [19, 19, 0]
    assert ledger.progress_of("a", support.make_spec(), storage) == 0
