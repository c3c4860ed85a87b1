"""Input, output, state and ledger on gs:// and s3://, against local servers."""

import io
import json
import subprocess

import pandas as pd
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

import beam_dp
from beam_dp.storage.local import Storage
from beam_dp.store.lease import Lease
from beam_dp.transforms.runtime.storage import STORAGE, use_options
from testbed import stores
from tests import support
from tests.logs.test_formats import assert_globs, zipped
from tests.services.live import BUDGET, Live

pytestmark = pytest.mark.services


@pytest.fixture(params=["gs", "s3"])
def bucket(request):
    with getattr(stores, request.param)() as running:
        yield running


def release_in(bucket, folder):
    files = bucket.files(folder)
    manifest = json.loads(files.pop("_release.json"))
    return manifest, pd.concat(pd.read_parquet(io.BytesIO(part)) for part in files.values())


def test_a_write_succeeds_only_on_the_version_that_was_read(bucket):
    storage, path = Storage(), f"{bucket.url}/slot"
    assert storage.read_version(path) is None
    first = storage.replace(path, b"1", None)
    assert storage.read_version(path) == (b"1", first) and not storage.replace(path, b"x", None)
    assert storage.replace(path, b"2", first) and not storage.replace(path, b"x", first)
    assert storage.read_version(path)[0] == b"2"


def test_scheduled_runs_and_a_one_off_job(bucket, cli, tmp_path):
    log, url = support.events(), bucket.url
    Storage().write_uncached(f"{url}/logs/a.csv", log[::2].to_csv(index=False).encode())
    Storage().write_uncached(f"{url}/logs/b.parquet", log[1::2].to_parquet())
    budget = {"epsilon": 1.5, "delta": 1e-6, "ledger": f"{url}/ledger.json"}
    spec = support.write_spec(tmp_path, privacy={"budget": budget})
    job = ["run", spec, "--input", f"{url}/logs/*", "--insecure-seed", 1, *bucket.options]
    nightly = [*job, "--output", f"{url}/nightly", "--state", f"{url}/state", "--until"]
    cli(*nightly, "2024-01-01 02:00")
    with Lease(f"{url}/state", Storage(), needed=True).held():
        assert "another run is using" in cli(*nightly, "2024-01-02", status=2).err
    cli(*nightly, "2024-01-02")
    cli(*job, "--output", f"{url}/once")
    assert "over the budget" in cli(*job, "--output", f"{url}/third", status=2).err

    expected = beam_dp.release(beam_dp.design(support.make_spec()), log, insecure_seed=1)
    for folder in ("nightly", "once"):
        manifest, rows = release_in(bucket, folder)
        support.assert_same_release(rows, expected)
        assert manifest["periods"] == 120 and "ledger" not in json.dumps(manifest)
    assert bucket.cache_control("nightly/_release.json") == "no-store"
    status = json.loads(cli("status", f"{url}/state", "--json").out)
    assert (status["release"]["periods"], len(status["ledger"])) == (120, 2)
    assert not [name for name in bucket.files("state") if "handover" in name]


def test_a_stream_is_killed_and_its_lease_runs_out(bucket, kafka, tmp_path):
    budget = BUDGET | {"ledger": f"{bucket.url}/ledger.json"}
    live = Live(tmp_path, kafka(), 60, 60, privacy={"budget": budget})
    live.send_backlog(500)
    more = ["--state", f"{bucket.url}/state", "--runner=DirectRunner", *bucket.options]
    with live.traffic():
        with live.job(*more, state=False):
            live.await_more()
            rival = subprocess.run(live.command(*more, state=False), capture_output=True, text=True)
            assert rival.returncode == 2 and "another run is using" in rival.stderr
        with live.job(*more, state=False) as process:
            assert process.wait(120) == 0, live.log
    live.check()


def test_remote_paths_behave_as_local_ones(bucket, cli, tmp_path):
    use_options(PipelineOptions(bucket.options))
    assert_globs(STORAGE, f"{bucket.url}/logs")
    assert len(STORAGE.match(bucket.url)) == len(STORAGE.match(f"{bucket.url}/")) == 4
    STORAGE.write(f"{bucket.url}/in[1]/a.zip", zipped(a=support.events().to_csv()))
    places = ["--input", f"{bucket.url}/in[1]", "--output", f"{bucket.url}/out[v2]"]
    job = ["run", support.write_spec(tmp_path), *places, *bucket.options]
    assert "Read 600 rows" in cli(*job).err
    assert "already holds a release" in cli(*job, status=2).err
