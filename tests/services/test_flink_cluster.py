"""Jobs on a standalone Flink cluster."""

import signal

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

import beam_dp
from testbed import flink, servers
from tests import support
from tests.services.live import BUDGET, Live

pytestmark = pytest.mark.services
RELEASE = "b31d5c2"
# Flink uses them up, one a second, while a new task manager starts.
RETRIES = ["--number_of_execution_retries=120", "--execution_retry_delay=1000"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with flink.cluster(tmp_path_factory.mktemp("flink")) as running:
        yield running


@pytest.fixture(autouse=True)
def no_jobs_left(cluster):
    yield
    cluster.cancel_all()


def test_batch_jobs_fit_the_default_network_memory(cluster, cli, tmp_path):
    spec = support.write_spec(tmp_path, input={"person": "badge"}, privacy={"visits_per_zone": 3})
    support.events().assign(badge=lambda frame: frame.index % 40).to_csv(log := tmp_path / "log")
    job = ["run", spec, "--input", log, "--insecure-seed", 3]
    cli(*job, "--output", tmp_path / "direct")
    nightly = ["--state", tmp_path / "state", "--until", "2024-01-02"]
    cli(*job, "--output", tmp_path / "nightly", *nightly, *cluster.options)
    plan = beam_dp.design(beam_dp.Spec.from_file(spec))
    with beam.Pipeline(options=PipelineOptions(cluster.options)) as pipeline:
        events = pipeline | beam_dp.ReadEvents(log, plan.spec)
        rows = events | beam_dp.PrivateFilter(plan, insecure_seed=3)
        rows | beam_dp.WriteRelease(tmp_path / "own", plan)
    for name in ("nightly", "own"):
        support.assert_same_release(tmp_path / name, tmp_path / "direct")


def test_a_released_savepoint_a_killed_task_manager_and_fresh_submissions(cluster, queue, tmp_path):
    live, rows = Live(tmp_path, queue(), 600, 150, privacy={"budget": BUDGET}), queue()
    more = [rows.sink, *cluster.options, *RETRIES]
    live.send_backlog(5000)
    with live.traffic():
        with live.job(*more, **servers.released(RELEASE, tmp_path / "released")):
            live.await_more(150)
            savepoint = cluster.savepoint()
        with live.job(*more, f"--savepoint_path={savepoint}") as process:
            live.await_more(150)
            cluster.replace_task_manager()
            live.await_more(150)
            live.await_more(150)
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 0, live.log
            assert not cluster.jobs()
        with live.job(*more) as process:
            assert process.wait(240) == 0, live.log
    assert not cluster.jobs()
    live.check(rows)


def test_a_released_savepoint_continues_a_stream_that_has_no_state_and_checks_its_spec(
    cluster, kafka, tmp_path
):
    people = {"visits_per_zone": 3, "budget": BUDGET}
    live = Live(tmp_path, kafka(), 60, 70, input={"person": "badge"}, privacy=people)
    live.send_backlog(500)
    released = servers.released(RELEASE, tmp_path / "released")
    with live.traffic():
        with live.job(*cluster.options, state=False, **released) as process:
            live.await_more(150)
            resume = [*cluster.options, f"--savepoint_path={cluster.savepoint()}"]
            process.wait(60)
        assert f"Published {live.published()} rows" in live.log
        support.write_spec(tmp_path, **live.changes | {"privacy": people | {"epsilon": 0.9}})
        with live.job(*resume, "--number_of_execution_retries=0", state=False) as process:
            assert process.wait(150) == 2 and "has changed since the job" in live.log
        support.write_spec(tmp_path, **live.changes)
        with live.job(*resume, state=False) as process:
            assert process.wait(240) == 0, live.log
    live.check()
