import json
import subprocess
import sys
import time

import pandas as pd
import pytest

import beam_dp
from tests import support
from tests.services import servers

pytestmark = pytest.mark.services
SECOND = pd.Timedelta("1s")
OUTPUTS = support.one_output({"type": "moving_sum", "window": 3}, ["lobby", "lab"])


def live_spec(folder, backlog, seconds):
    """Periods of two seconds: some that are already over, and some to come."""
    now = pd.Timestamp.now("UTC").floor("2s")
    clock = {
        "period": "2s",
        "start": str(now - backlog * SECOND),
        "end": str(now + seconds * SECOND),
        "lateness": "3s",
    }
    return support.write_spec(folder, time=clock, outputs=OUTPUTS), now


def message(when, sensor):
    return {"time": when.isoformat(), "sensor": sensor}


def send_live(queue, until):
    """Sends events as they happen, with a silence, and returns them."""
    sent = []
    while (now := pd.Timestamp.now("UTC")) < until:
        if now.second % 15 < 9:
            sent.append(message(now, f"m{len(sent) % 3 + 1}"))
            queue.publish(sent[-1:])
        time.sleep(0.25)
    return sent


def expected(spec, sent):
    plan = beam_dp.design(beam_dp.Spec.from_file(spec))
    return beam_dp.release(plan, pd.DataFrame(sent), insecure_seed=5)


def published_periods(folder):
    manifest = folder / "_release.json"
    return json.loads(manifest.read_text())["periods"] if manifest.exists() else 0


@pytest.mark.parametrize("runner", ["direct", "prism"], indirect=True)
def test_events_come_back_as_private_rows(runner, pubsub, tmp_path):
    events, rows, dead = pubsub(), pubsub(), pubsub()
    spec, now = live_spec(tmp_path, backlog=600, seconds=30)
    sent = [message(now - i * SECOND / 4, "m1") for i in range(1, 2000)]
    events.publish([*sent, b"not json", {"sensor": "m1", "time": "noon"}])
    job = servers.command(
        "run", spec, "--input", events.subscription, "--output", tmp_path / "out", rows.topic,
        "--dead-letters", dead.topic, "--insecure-seed", 5, *runner,
    )  # fmt: skip
    with servers.running(job, stderr=subprocess.PIPE, text=True) as process:
        sent += send_live(events, now + 26 * SECOND)
        # Values appear while the stream is still running.
        servers.wait_for(lambda: 300 < published_periods(tmp_path / "out") < 315, 10, "live values")
        events.publish([message(now - SECOND, "m3")])  # too late
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    assert "1 events came too late" in errors
    support.assert_same_release(tmp_path / "out", expected(spec, sent))
    support.assert_same_release(pd.DataFrame(rows.drain()), expected(spec, sent))
    assert sorted(letter["message"] for letter in dead.drain()) == [
        "not json",
        '{"sensor": "m1", "time": "noon"}',
    ]


@pytest.mark.parametrize("scheduled", [False, True])
def test_jobs_over_files_publish_to_a_topic(scheduled, pubsub, cli, tmp_path):
    rows = pubsub()
    support.events().to_csv(tmp_path / "log.csv", index=False)
    more = ["--state", tmp_path / "state", "--until", "2024-01-01 03:00"] if scheduled else []
    cli(
        "run",
        support.write_spec(tmp_path),
        "--input",
        tmp_path / "log.csv",
        "--output",
        rows.topic,
        tmp_path / "out",
        *more,
    )
    support.assert_same_release(pd.DataFrame(rows.drain()), tmp_path / "out")


def test_a_missing_subscription_is_named(pubsub, cli, tmp_path):
    address = "pubsub://projects/beam-dp-test/subscriptions/nowhere"
    result = cli(
        "run",
        support.write_spec(tmp_path),
        "--input",
        address,
        "--output",
        tmp_path / "out",
        status=2,
    )
    assert f"{address} does not exist" in result.err


@pytest.mark.parametrize("runner", ["flink"], indirect=True)
def test_flink_recovers_from_a_failed_worker(runner, pubsub, tmp_path):
    events, rows = pubsub(), pubsub()
    spec, now = live_spec(tmp_path, backlog=20, seconds=80)
    (tmp_path / "secret").write_text("0123456789abcdef" * 4)
    options = [
        *runner,
        "--streaming",
        "--checkpointing_interval=8000",
        "--max_bundle_size=1",
        "--number_of_execution_retries=5",
        "--execution_retry_delay=1000",
    ]
    fails_at = (now + 44 * SECOND).timestamp()
    job = [
        *servers.command()[:2],
        "tests.services.failing_job",
        tmp_path,
        events.subscription,
        rows.topic,
        fails_at,
        *options,
    ]
    with (
        open(tmp_path / "job.log", "w") as log,
        servers.running(job, stdout=log, stderr=log, cwd=support.ROOT),
    ):
        sent = send_live(events, now + 76 * SECOND)
        servers.wait_for(lambda: published_periods(tmp_path / "out") == 50, 180, "the last period")
        servers.wait_for(
            lambda: len({row["time"] for row in rows.drain()}) == 50, 30, "the last message"
        )
    assert (tmp_path / "failed").exists()
    assert "Restoring job" in (tmp_path / "runner.log").read_text()

    messages = pd.DataFrame(rows.drain())
    support.assert_same_release(messages.drop_duplicates(), tmp_path / "out")
    # At this epsilon the noise is far below one event, so a lost or doubled event would show.
    truth = support.reference_outputs(*_counts(spec, sent))[0]
    assert abs(support.ordered(messages.drop_duplicates())["value"] - truth).max() < 0.3


def _counts(path, sent):
    pd.DataFrame(sent).to_csv(path.with_name("sent.csv"), index=False)
    spec = beam_dp.Spec.from_file(path)
    return spec, support.read_counts(spec, path.with_name("sent.csv"))


def test_the_stream_job_of_pipelines_publishes_a_silent_stream(pubsub, tmp_path):
    events, rows = pubsub(), pubsub()
    spec, _ = live_spec(tmp_path, backlog=60, seconds=0)
    script = [
        sys.executable,
        support.ROOT / "pipelines/stream.py",
        spec,
        events.subscription,
        rows.topic,
    ]
    subprocess.run(
        [*script, tmp_path / "out", "--runner=BundleBasedDirectRunner"], check=True, timeout=120
    )
    assert len(rows.drain()) == 30
    support.assert_same_release(pd.DataFrame(rows.drain()), tmp_path / "out")
