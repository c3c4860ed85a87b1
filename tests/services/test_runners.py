import datetime as dt
import subprocess
import threading

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from apache_beam.options.pipeline_options import PipelineOptions

import beam_dp
from beam_dp.evaluation import building
from beam_dp.privacy import noise
from beam_dp.transforms.launch.options import choose_runner
from testbed import servers
from testbed.specs import building_spec
from tests import support
from tests.transforms.recording import Recorder
from tests.transforms.test_native import hourly_join

pytestmark = pytest.mark.services
portable = pytest.mark.parametrize("runner", ["prism", "flink"], indirect=True)


def run(*words):
    return subprocess.run(
        servers.command("run", *words), capture_output=True, text=True, timeout=400
    )


@portable
def test_the_muenster_year_is_the_same_on_every_runner(runner, cli, tmp_path):
    job = [
        support.shared("specs/muenster.yaml"),
        "--input",
        support.real_log("muenster"),
        "--insecure-seed",
        3,
    ]
    cli("run", *job, "--output", tmp_path / "direct")
    done = run(*job, "--output", tmp_path / "portable", *runner)
    assert done.returncode == 0, done.stderr
    assert "32,431,108 events" in done.stderr
    for name in ("part-0000000000.parquet", "_release.json"):
        assert (tmp_path / "direct" / name).read_bytes() == (
            tmp_path / "portable" / name
        ).read_bytes()


@pytest.mark.parametrize("runner", ["flink"], indirect=True)
def test_a_key_may_outgrow_flinks_sort_buffer(runner, cli, tmp_path):
    """The year's signal is one key of 10 MB, and the buffer has under 5."""
    spec, log, start = tmp_path / "spec.yaml", tmp_path / "log.parquet", dt.date(2024, 1, 1)
    spec.write_text(yaml.safe_dump(building_spec(start, 365), sort_keys=False))
    pq.write_table(next(building.simulate(start, 1)), log)
    job = [spec, "--input", log, "--insecure-seed", 3]
    cli("run", *job, "--output", tmp_path / "direct")
    ways = {
        "once": [],
        "scheduled": ["--state", tmp_path / "state", "--until", "2024-12-31"],
        "as_flink_2_does": ["--use_data_stream_for_batch"],
    }
    for name, flags in ways.items():
        done = run(*job, "--output", tmp_path / name, *flags, *runner)
        assert done.returncode == 0, done.stderr
        support.assert_same_release(tmp_path / name, tmp_path / "direct")


@pytest.mark.parametrize(
    ("runner", "trusted"), [("prism", False), ("flink", True)], indirect=["runner"]
)
def test_only_flinks_timers_are_trusted_to_end_a_group(runner, trusted):
    chosen = choose_runner(runner, [], streaming=False, has_state=False)
    assert chosen.traits.has_small_records == trusted


@portable
def test_person_bounds_and_bad_rows(runner, cli, tmp_path):
    spec = support.write_spec(tmp_path, input={"person": "badge"}, privacy={"visits_per_zone": 3})
    log = support.events().assign(badge=lambda frame: frame.index % 40)
    for part in range(3):
        log[part::3].to_csv(tmp_path / f"{part}.csv", index=False)
    job = [spec, "--input", tmp_path / "*.csv", "--insecure-seed", 3]
    cli("run", *job, "--output", tmp_path / "direct")
    done = run(*job, "--output", tmp_path / "portable", *runner)
    assert done.returncode == 0, done.stderr
    support.assert_same_release(tmp_path / "direct", tmp_path / "portable")

    (tmp_path / "3.csv").write_text("time,sensor,badge\nsoon,m1,4\n")
    failed = run(*job, "--output", tmp_path / "failed", *runner)
    assert failed.returncode == 2, failed.stderr
    assert "3.csv, line 2" in failed.stderr
    assert not (tmp_path / "failed").exists()


@portable
def test_a_scheduled_run_filters_on_the_workers(runner, cli, tmp_path, monkeypatch):
    spec = support.write_spec(tmp_path, input={"person": "badge"}, privacy={"visits_per_zone": 3})
    support.events().assign(badge=lambda frame: frame.index % 40).to_csv(tmp_path / "log.csv")
    job = [spec, "--input", tmp_path / "log.csv", "--insecure-seed", 3]
    cli("run", *job, "--output", tmp_path / "once")
    threads, real = set(), noise.draw
    monkeypatch.setattr(
        noise, "draw", lambda *a: threads.add(threading.current_thread()) or real(*a)
    )
    places = ["--output", tmp_path / "nightly", "--state", tmp_path / "state"]
    for until in ("2024-01-01 02:00", "2024-01-02"):
        cli("run", *job, *places, "--until", until, *runner)
    support.assert_same_release(tmp_path / "nightly", tmp_path / "once")
    assert threads and threading.main_thread() not in threads


@portable
def test_rows_of_a_pipeline_of_ones_own_are_not_late_for_a_join(runner, tmp_path):
    plan, log = beam_dp.design(support.make_spec()), pa.table(support.events())
    on_flink = ["--experiments=beam_dp_flink", "--execution_mode_for_batch=PIPELINED_FORCED"]
    more = on_flink if "--parallelism=2" in runner else []
    for options in ({}, {"state": tmp_path / "state", "until": "2024-01-02"}):
        joined = Recorder()
        with beam.Pipeline(options=PipelineOptions([*runner, *more])) as pipeline:
            rows = pipeline | beam.Create([log]) | beam_dp.PrivateFilter(plan, **options)
            hourly_join(rows) | joined.sink()
        assert joined.elements == [[40, 1]] * 6


@pytest.mark.parametrize("runner", ["prism"], indirect=True)
def test_a_batch_job_that_could_restart_warns_about_its_topic(runner, kafka, tmp_path):
    support.events().to_csv(log := tmp_path / "log.csv")
    (tmp_path / "secret").write_text("0123456789abcdef" * 4)
    for more in ([], ["--secret", tmp_path / "secret"]):
        rows = kafka()
        done = run(
            support.write_spec(tmp_path), "--input", log, "--output", rows.sink, *more, *runner
        )
        assert done.returncode == 0 and rows.drain(), done.stderr
        assert ("If the cluster restarts this job" in done.stderr) == (not more)


@pytest.mark.parametrize("runner", ["flink"], indirect=True)
def test_a_savepoint_that_the_runner_ignores_publishes_nothing(runner, kafka, tmp_path):
    spec, rows = support.write_spec(tmp_path), kafka()
    resume = [f"--savepoint_path={tmp_path}/none", "--number_of_execution_retries=0", *runner]
    done = run(
        spec, "--input", kafka().source, "--output", rows.sink, "--insecure-seed", 1, *resume
    )
    assert done.returncode == 2 and "did not restore" in done.stderr, done.stderr
    assert not rows.drain()
