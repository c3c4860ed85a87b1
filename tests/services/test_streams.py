"""Streams whose state is the runner's, and jobs over files that publish to a topic."""

import signal
import subprocess
import sys

import pandas as pd
import pytest

import beam_dp
from testbed import servers
from tests import support
from tests.services.live import SECOND, Live, message

pytestmark = pytest.mark.services


@pytest.mark.parametrize("runner", ["direct", "prism"], indirect=True)
def test_events_come_back_as_private_rows(runner, queue, tmp_path):
    live, rows, dead = Live(tmp_path, queue(), 600, 34), queue(), queue()
    live.send_backlog(2000)
    live.events.publish([b"not json", {"sensor": "m1", "time": "noon"}])
    with live.job(rows.sink, "--dead-letters", dead.sink, *runner, state=False) as process:
        with live.traffic():
            # Values appear while the stream is still running.
            servers.wait_for(lambda: 300 < live.published() < live.periods, 40, "live values")
            live.events.publish([message(live.now - SECOND, "m3")])  # too late
        assert process.wait(120) == 0, live.log
    assert "1 events came too late" in live.log and "a restart is a new release" in live.log
    live.check(rows)
    assert sorted(letter["message"] for letter in dead.drain()) == [
        "not json",
        '{"sensor": "m1", "time": "noon"}',
    ]


def test_a_stop_closes_no_period_that_was_not_read(kafka, tmp_path):
    live = Live(tmp_path, kafka(), 20, 600)
    live.send_backlog(100)
    with live.job("--runner=DirectRunner", state=False) as process:
        live.await_more()
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 0, live.log
    over = (pd.Timestamp.now("UTC") - live.start - 3 * SECOND) / (2 * SECOND)
    assert live.published() < over and f"Published {live.published()} rows" in live.log
    support.assert_same_release(live.out, live.expected()[: live.published()])


@pytest.mark.parametrize("scheduled", [False, True])
def test_jobs_over_files_publish_to_a_topic(scheduled, queue, cli, tmp_path):
    rows, spec = queue(), support.write_spec(tmp_path)
    support.events().to_csv(tmp_path / "log.csv", index=False)
    more = ["--state", tmp_path / "state", "--until", "2024-01-01 03:00"] if scheduled else []
    cli(
        "run", spec, "--input", tmp_path / "log.csv", "--output", rows.sink, tmp_path / "out", *more
    )
    support.assert_same_release(pd.DataFrame(rows.drain()), tmp_path / "out")


def test_a_missing_source_is_named(queue, cli, tmp_path):
    address, spec = queue().source + "-nowhere", support.write_spec(tmp_path)
    result = cli("run", spec, "--input", address, "--output", tmp_path / "out", status=2)
    assert f"{address} does not exist" in result.err


@pytest.mark.parametrize("runner", ["flink"], indirect=True)
def test_flink_recovers_from_a_failed_worker(runner, pubsub, tmp_path):
    live, rows = Live(tmp_path, pubsub(), 20, 80), pubsub()
    (tmp_path / "secret").write_text("0123456789abcdef" * 4)
    options = [
        *runner,
        "--streaming",
        "--checkpointing_interval=8000",
        "--max_bundle_size=1",
        "--number_of_execution_retries=5",
        "--execution_retry_delay=1000",
    ]
    fails_at = (live.now + 44 * SECOND).timestamp()
    job = [sys.executable, "-m", "tests.services.failing_job", tmp_path, live.events.source]
    with (
        open(tmp_path / "job.log", "w") as log,
        servers.running(
            [*job, rows.sink, fails_at, *options], stdout=log, stderr=log, cwd=support.ROOT
        ),
        live.traffic(),
    ):
        servers.wait_for(lambda: live.published() == 50, 260, "the last period")
        servers.wait_for(lambda: len({r["time"] for r in rows.drain()}) == 50, 30, "the last row")
    assert (tmp_path / "failed").exists()
    assert "Restoring job" in (tmp_path / "runner.log").read_text()

    messages = pd.DataFrame(rows.drain()).drop_duplicates()
    support.assert_same_release(messages, live.out)
    # At this epsilon the noise is far below one event, so a lost or doubled event would show.
    pd.DataFrame(live.sent).to_csv(tmp_path / "sent.csv", index=False)
    spec = beam_dp.Spec.from_file(live.spec)
    truth = support.reference_outputs(spec, support.read_counts(spec, tmp_path / "sent.csv"))[0]
    assert abs(support.ordered(messages)["value"] - truth).max() < 0.3


@pytest.mark.parametrize("durable", [False, True])
def test_the_stream_job_of_pipelines_publishes_a_silent_stream(durable, pubsub, tmp_path):
    """On Beam's default runner, which must pick the engine that can read a subscription."""
    live, rows = Live(tmp_path, pubsub(), 60, 0), pubsub()
    script = [sys.executable, support.ROOT / "pipelines/stream.py", live.spec, live.events.source]
    script += [rows.sink, live.out, *["--state", tmp_path / "state"] * durable]
    subprocess.run([*script, "--runner=DirectRunner"], check=True, timeout=120)
    assert len(rows.drain()) == 30
    support.assert_same_release(pd.DataFrame(rows.drain()), live.out)


def test_the_stream_demo_prints_values_as_they_come():
    demo = [sys.executable, "-m", "testbed.stream_demo", "--seconds", "16"]
    done = subprocess.run(demo, cwd=support.ROOT, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("±") == 8 and "Published 8 rows" in done.stdout
