"""A stream with a state, on a broker in memory."""

import json
import shutil
import subprocess
import sys

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream

import beam_dp
from beam_dp.jobs.live import LiveRelease
from beam_dp.spec.clock import MINUTE, parse_instant
from beam_dp.store import lease
from beam_dp.transforms.durable import live
from beam_dp.transforms.sources import polling
from testbed.memory_broker import SINK, SOURCE, Broker
from tests import support
from tests.support import PERIOD, START, assert_same_release
from tests.transforms.recording import Recorder

PERIODS, BEGIN = 20, START.value // 1000
CHANGES = {
    "time": support.end_after(PERIODS) | {"lateness": "1min"},
    "input": {"person": "badge"},
    "privacy": support.ALLOWANCE,
}
BUDGET = {"budget": {"epsilon": 1.01, "delta": 1e-6, "ledger": "ledger.json"}}
PLAN = beam_dp.design(support.make_spec(**CHANGES))
LOG = support.events(400, PERIODS).assign(badge=np.arange(400) % 60)


def message(row):
    return {"time": str(row.time), "sensor": row.sensor, "badge": row.badge}


def loaded_broker(folder, **options):
    """Each event of the log reaches one of two partitions as it happens."""
    broker = Broker(folder, BEGIN, **options)
    for row in LOG.itertuples():
        broker.send(row.time.value // 1000, message(row), row.Index % 2)
    return broker


@pytest.fixture
def broker(tmp_path, monkeypatch):
    support.write_spec(tmp_path, **CHANGES)
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.03)
    (made := loaded_broker(tmp_path, seconds_per_poll=120)).install(monkeypatch)
    return made


def command(folder, *outputs):
    places = ["--input", SOURCE, "--output", *outputs, "--state", folder / "state"]
    return ["run", folder / "spec.yaml", *places, "--insecure-seed=1", "--runner=DirectRunner"]


def pipeline():
    return beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True))


def expected(log=LOG):
    return beam_dp.release(PLAN, log, insecure_seed=1)


def on_topic(broker):
    return pd.DataFrame(map(json.loads, broker.latest())).drop_duplicates()


def stop_after_commits(count, monkeypatch):
    """As Ctrl-C does."""
    real, commits = LiveRelease.commit, []

    def commit(*arguments):
        commits.append(real(*arguments))
        if len(commits) == count:
            polling.STOPPING.set()
        return commits[-1]

    monkeypatch.setattr(LiveRelease, "commit", commit)


def test_kills_at_any_write_leave_the_values_of_a_batch_job(tmp_path):
    support.write_spec(tmp_path, **CHANGES | {"privacy": support.ALLOWANCE | BUDGET})
    script = [sys.executable, "-m", "tests.transforms.killed_stream", tmp_path]
    done = subprocess.run(script, cwd=support.ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert_same_release(tmp_path / "out", expected())
    assert_same_release(on_topic(Broker(tmp_path, 0)), expected())
    assert len(json.loads((tmp_path / "ledger.json").read_text())["releases"]) == 1


def test_the_transform_gives_rows_after_their_commit_and_within_their_period(broker, tmp_path):
    broker.send(BEGIN, b"not json", partition=2)
    broker.step = 13 * MINUTE
    rows, dead, manifest = Recorder(), Recorder(), tmp_path / "out/_release.json"

    def committed(row):
        until = json.loads(manifest.read_text())["published_until"]
        assert row.time.micros < parse_instant(until, "UTC")

    with pipeline() as p:
        events = p | beam_dp.ReadEvents(SOURCE, PLAN.spec, dead_letters=dead.sink())
        made = events | beam_dp.PrivateFilter(PLAN, state=tmp_path / "state", insecure_seed=1)
        made | beam_dp.WriteRelease(tmp_path / "out", PLAN)
        made | "Rows" >> rows.sink()
        made | beam.Map(committed)
        assert not (tmp_path / "state").exists()
    assert_same_release(tmp_path / "out", expected())
    assert_same_release(rows.frame().drop_duplicates(), expected())
    assert rows.timestamps == [row.time for row in rows.elements]
    assert [json.loads(letter)["message"] for letter in dead.elements] == ["not json"]


def test_rows_that_a_later_step_failed_on_come_out_after_a_restart(broker, tmp_path):
    def run(step):
        with pipeline() as p:
            events = p | beam_dp.ReadEvents(SOURCE, PLAN.spec)
            events | beam_dp.PrivateFilter(PLAN, state=tmp_path / "state", insecure_seed=1) | step

    broker.clock.value += 100 * MINUTE  # so that one commit has all periods
    with pytest.raises(Exception, match="division by zero"):
        run(beam.Map(lambda row: 1 / 0))
    run((rows := Recorder()).sink())
    assert_same_release(rows.frame(), expected())


def test_any_unbounded_pcollection_goes_on_from_a_scheduled_run(cli, tmp_path):
    spec, middle = support.write_spec(tmp_path, **CHANGES), START + 16 * PERIOD
    LOG[LOG["time"] < middle].to_csv(tmp_path / "log.csv")
    places = ["--output", tmp_path / "out", "--state", tmp_path / "state", "--insecure-seed=1"]
    cli("run", spec, "--input", tmp_path / "log.csv", *places, "--until", middle)
    stream = Stream(coder=beam.coders.PickleCoder())
    for _, own in LOG.groupby((LOG["time"] - START) // (9 * PERIOD)):
        stream.advance_watermark_to(own["time"].min().timestamp())
        stream.add_elements([*map(message, own.itertuples())])
    with pipeline() as p:
        events = p | stream.advance_watermark_to_infinity()
        made = events | beam_dp.PrivateFilter(PLAN, state=tmp_path / "state")
        made | beam_dp.WriteRelease(tmp_path / "out", PLAN)
    assert_same_release(tmp_path / "out", expected())


def test_rounds_that_overtake_each_other_publish_each_period_once(
    broker, cli, tmp_path, monkeypatch
):
    """As after a return to a checkpoint. Each round has a shorter rival."""
    real, started = live._StartRoundsFn._start, []

    def start_two(fn, state, stop):
        for end in (max(stop - 1, state.next + 1), stop):
            started.append(state.next)
            yield from real(fn, state, end)

    monkeypatch.setattr(live._StartRoundsFn, "_start", start_two)
    broker.step = 40 * MINUTE
    cli(*command(tmp_path, SINK))
    assert len(started) >= 4 and len(broker.latest()) == 2 * PERIODS
    assert_same_release(on_topic(broker), expected())


def test_no_key_reads_all_events_of_a_round(broker, cli, tmp_path, monkeypatch):
    shares, real = [], LiveRelease.read_due

    def read_due(*arguments):
        found = real(*arguments)
        shares.append(len(found[0]))
        return found

    monkeypatch.setattr(LiveRelease, "read_due", read_due)
    broker.clock.value, broker.per_poll = BEGIN + 100 * MINUTE, 10
    cli(*command(tmp_path, tmp_path / "out"))
    assert sum(shares) >= len(LOG) and max(shares) <= len(LOG) / 6
    assert_same_release(tmp_path / "out", expected())


@pytest.mark.parametrize("restarted", [False, True])
def test_late_events_do_not_count_because_someone_floods_the_reader(
    restarted, broker, cli, tmp_path, monkeypatch
):
    """The flood keeps the reader in the first period, while late events for it arrive."""
    for _ in range(1500):
        broker.send(BEGIN + 2 * MINUTE, {"time": str(START), "sensor": "other", "badge": 0}, 2)
    for badge in range(100, 400):
        broker.send(BEGIN + 6 * MINUTE, {"time": str(START), "sensor": "m1", "badge": badge}, 2)
    broker.per_poll, real = 200, polling.Session.poll

    def poll(session):
        if restarted and broker.clock.value == BEGIN + 8 * MINUTE:
            polling.STOPPING.set()
        if broker.clock.value > BEGIN + 8 * MINUTE:
            broker.step = 60 * MINUTE  # on to the end, with the reader still in the flood
        return real(session)

    monkeypatch.setattr(polling.Session, "poll", poll)
    if restarted:
        assert "Published 0 rows" in cli(*command(tmp_path, tmp_path / "out")).out
    assert "300 events came too late" in cli(*command(tmp_path, tmp_path / "out")).err
    assert_same_release(tmp_path / "out", expected())


@pytest.mark.parametrize("witness", ["signal", "unfiled signal", "ledger", "topic"])
def test_an_older_state_is_refused_when_the_only_output_is_a_topic(
    witness, broker, cli, tmp_path, monkeypatch
):
    state, old = tmp_path / "state", tmp_path / "old"
    words = command(tmp_path, SINK) + ["--periods-per-file=100"] * (witness == "unfiled signal")
    if witness == "ledger":
        support.write_spec(tmp_path, **CHANGES | {"privacy": support.ALLOWANCE | BUDGET})
    for is_first in (True, False):
        with monkeypatch.context() as patch:
            stop_after_commits(1, patch)
            cli(*words)
        if is_first:
            shutil.copytree(state, old)
    if "signal" in witness:
        shutil.copy(old / "state.bin", state)
    else:
        shutil.rmtree(state)
        old.rename(state)
    if witness != "topic":  # as on Pub/Sub, which cannot be read back
        monkeypatch.setattr(broker, "latest", list)
    sent, place = (
        (tmp_path / "topic.jsonl").read_bytes(),
        {"topic": SINK}.get(witness, witness[-6:]),
    )
    told = cli(*words, status=2).err
    assert "is an older copy of the state" in told and place in told.partition("state:")[2]
    assert (tmp_path / "topic.jsonl").read_bytes() == sent


@pytest.mark.parametrize("flood", [0, 900])
def test_events_from_the_future_are_judged_by_their_arrival(flood, cli, tmp_path, monkeypatch):
    clock = {"period": "30min", "end": "2024-01-01 03:00"}
    support.write_spec(tmp_path, **CHANGES | {"time": clock})
    broker = Broker(tmp_path, BEGIN, seconds_per_poll=600)
    broker.per_poll = 100
    broker.install(monkeypatch)
    for _ in range(flood):
        broker.send(BEGIN, {"time": str(START), "sensor": "other", "badge": 0})
    for minutes in (80, 80, 100):
        broker.send(BEGIN, {"time": str(START + minutes * PERIOD / 3), "sensor": "m1", "badge": 1})
    assert "Left out: 1 events were dated in the future" in cli(*command(tmp_path, SINK)).err


def test_a_state_that_is_restored_under_a_running_job_gets_no_commit(
    broker, cli, tmp_path, monkeypatch
):
    path, real, copies = tmp_path / "state/state.bin", LiveRelease.commit, []

    def commit_and_restore(*arguments):
        after = real(*arguments)
        copies.append(path.read_bytes())
        path.write_bytes(copies[0])
        return after

    monkeypatch.setattr(LiveRelease, "commit", commit_and_restore)
    assert "is an older copy of the state" in cli(*command(tmp_path, SINK), status=2).err
    assert not on_topic(broker).duplicated(["time", "output"]).any()


def test_workers_that_outlive_their_command_do_not_take_the_state_back(
    broker, cli, tmp_path, monkeypatch
):
    jobs, real = [], LiveRelease.join
    monkeypatch.setattr(LiveRelease, "join", lambda job: jobs.append(job) or real(job))
    for _ in range(2):
        with monkeypatch.context() as patch:
            stop_after_commits(1, patch)
            cli(*command(tmp_path, SINK))
    with pytest.raises(beam_dp.BeamDpError, match="another run is using this state"):
        real(jobs[0])


def test_another_kind_of_input_may_not_add_to_open_periods(broker, cli, tmp_path, monkeypatch):
    stop_after_commits(1, monkeypatch)
    cli(*command(tmp_path, SINK))
    events = pipeline() | beam_dp.ReadEvents(SOURCE, PLAN.spec) | beam.Map(lambda batch: batch)
    with pytest.raises(beam_dp.BeamDpError, match="would count again"):
        events | beam_dp.PrivateFilter(PLAN, state=tmp_path / "state")


def test_a_lost_state_is_refused_by_a_topic_that_has_its_rows(broker, cli, tmp_path, monkeypatch):
    broker.publish([b"other", b'{"time": "2024-01-01T00:00:00Z", "output": "of another spec"}'])
    stop_after_commits(1, monkeypatch)
    cli(*command(tmp_path, SINK))
    shutil.rmtree(tmp_path / "state")
    assert f"a release has begun in {SINK}" in cli(*command(tmp_path, SINK), status=2).err


def test_a_released_journal_and_adaptive_state_go_on(cli, tmp_path, monkeypatch):
    shutil.copytree(support.ROOT / "tests/stored/stream", tmp_path, dirs_exist_ok=True)
    (tmp_path / "state/state.bin").chmod(0o600)
    broker = Broker(tmp_path, parse_instant("2024-01-15", "UTC"))
    for number, row in enumerate(pd.read_csv(tmp_path / "messages.csv").itertuples()):
        broker.send(0, b"only the journal has this one" if number < 100 else message(row))
    broker.install(monkeypatch)
    cli(*command(tmp_path, tmp_path / "release"))
    found, released = pd.read_parquet(tmp_path / "release"), pd.read_csv(tmp_path / "continued.csv")
    for column in ("value", "stderr"):
        assert found[column].tolist() == pytest.approx(released[column].tolist(), abs=1e-3)


def test_a_source_that_goes_to_a_journal_serves_no_second_step(broker, tmp_path):
    for first, second in ([{}, {"state": tmp_path}], [{"state": tmp_path}, {}]):
        events = pipeline() | beam_dp.ReadEvents(SOURCE, PLAN.spec)
        events | "First" >> beam_dp.PrivateFilter(PLAN, **first)
        with pytest.raises(beam_dp.BeamDpError, match="its own ReadEvents"):
            events | "Second" >> beam_dp.PrivateFilter(PLAN, **second)
