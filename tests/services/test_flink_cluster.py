"""Streams on a standalone Flink cluster."""

import signal

import pytest

from testbed import flink
from tests import support
from tests.services.live import BUDGET, Live

pytestmark = pytest.mark.services
RETRIES = ["--number_of_execution_retries=20", "--execution_retry_delay=1000"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with flink.cluster(tmp_path_factory.mktemp("flink")) as running:
        yield running


@pytest.fixture(autouse=True)
def no_jobs_left(cluster):
    yield
    cluster.cancel_all()


def test_a_killed_task_manager_a_savepoint_and_fresh_submissions(cluster, queue, tmp_path):
    live, rows = Live(tmp_path, queue(), 600, 150, privacy={"budget": BUDGET}), queue()
    more = [rows.sink, *cluster.options, *RETRIES]
    live.send_backlog(5000)
    with live.traffic():
        with live.job(*more):
            live.await_more(150)
            cluster.replace_task_manager()
            live.await_more(150)
            live.await_more(150)
            savepoint = cluster.savepoint()
        with live.job(*more, f"--savepoint_path={savepoint}") as process:
            live.await_more(150)
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 0, live.log
            assert not cluster.jobs()
        with live.job(*more) as process:
            assert process.wait(240) == 0, live.log
    assert not cluster.jobs()
    live.check(rows)


def test_a_savepoint_continues_a_stream_that_has_no_state_and_checks_its_spec(
    cluster, kafka, tmp_path
):
    live = Live(tmp_path, kafka(), 60, 70, privacy={"budget": BUDGET})
    live.send_backlog(500)
    with live.traffic():
        with live.job(*cluster.options, state=False) as process:
            live.await_more(150)
            resume = [*cluster.options, f"--savepoint_path={cluster.savepoint()}"]
            process.wait(60)
        assert f"Published {live.published()} rows" in live.log
        support.write_spec(tmp_path, **live.changes | {"privacy": {"epsilon": 2}})
        with live.job(*resume, "--number_of_execution_retries=0", state=False) as process:
            assert process.wait(150) == 2 and "has changed since the job" in live.log
        support.write_spec(tmp_path, **live.changes)
        with live.job(*resume, state=False) as process:
            assert process.wait(240) == 0, live.log
    live.check()
