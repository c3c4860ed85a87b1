"""Dataflow's dry run, and object storage against a local S3 server."""

import io
import json

import boto3
import moto.backends
import pandas as pd
import pytest
from apache_beam.runners.dataflow.dataflow_runner import DataflowRunner
from moto.server import ThreadedMotoServer

import beam_dp
from tests import support

DATAFLOW = [
    "--runner=DataflowRunner",
    "--project=beam-dp-test",
    "--region=europe-west1",
    "--temp_location=gs://bucket/tmp",
    "--dry_run=true",
    "--no_auth",
]


@pytest.mark.parametrize("streaming", [False, True])
def test_dataflow_accepts_the_job_and_workers_get_the_package(
    streaming, cli, tmp_path, monkeypatch
):
    from apache_beam.options.pipeline_options import GoogleCloudOptions

    # This looks the bucket up, and the test has no cloud to ask.
    monkeypatch.setattr(GoogleCloudOptions, "_warn_if_soft_delete_policy_enabled", lambda *_: None)
    graphs, real = [], DataflowRunner.run_pipeline

    def watched(self, *arguments, **options):
        result = real(self, *arguments, **options)
        graphs.append(self.proto_pipeline)
        return result

    monkeypatch.setattr(DataflowRunner, "run_pipeline", watched)
    support.events().to_csv(tmp_path / "log.csv", index=False)
    source = (
        "pubsub://projects/beam-dp-test/subscriptions/events" if streaming else tmp_path / "log.csv"
    )
    outputs = [tmp_path / "out", "pubsub://projects/beam-dp-test/topics/rows"]
    assert (
        "dry run passed"
        in cli(
            "run", support.write_spec(tmp_path), "--input", source, "--output", *outputs, *DATAFLOW
        ).out
    )
    (graph,) = graphs
    assert (
        b"beam_dp-" in graph.SerializeToString()
        and b"-py3-none-any.whl" in graph.SerializeToString()
    )
    urns = {transform.spec.urn for transform in graph.components.transforms.values()}
    assert ("beam:transform:pubsub_read:v1" in urns) == streaming
    assert not (tmp_path / "out").exists()


@pytest.fixture
def s3(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = "http://{}:{}".format(*server.get_host_and_port())
    monkeypatch.setenv("AWS_ENDPOINT_URL", url)  # so that no default can point elsewhere
    client = boto3.client(
        "s3",
        endpoint_url=url,
        region_name="us-east-1",
        aws_access_key_id="test",
        aws_secret_access_key="test",
    )
    client.create_bucket(Bucket="data")
    yield (
        client,
        [
            f"--s3_endpoint_url={url}",
            "--s3_region_name=us-east-1",
            "--s3_access_key_id=test",
            "--s3_secret_access_key=test",
        ],
    )
    moto.backends.get_backend("s3").reset()
    server.stop()


@pytest.mark.parametrize("scheduled", [False, True])
def test_logs_and_releases_on_s3(scheduled, s3, cli, tmp_path):
    (client, options), log, spec = s3, support.events(), support.write_spec(tmp_path)
    client.put_object(Bucket="data", Key="logs/a.csv", Body=log[::2].to_csv(index=False))
    client.put_object(Bucket="data", Key="logs/b.parquet", Body=log[1::2].to_parquet())
    options += ["--state", tmp_path / "state", "--until", "2024-01-02"] * scheduled
    job = [
        "run",
        spec,
        "--input",
        "s3://data/logs/*",
        "--output",
        "s3://data/out",
        "--insecure-seed",
        1,
        *options,
    ]
    cli(*job)
    found = {
        o["Key"]: client.get_object(Bucket="data", Key=o["Key"])["Body"].read()
        for o in client.list_objects(Bucket="data", Prefix="out")["Contents"]
    }
    assert json.loads(found.pop("out/_release.json"))["periods"] == 120
    (part,) = found.values()
    plan = beam_dp.design(beam_dp.Spec.from_file(spec))
    support.assert_same_release(
        pd.read_parquet(io.BytesIO(part)), beam_dp.release(plan, log, insecure_seed=1)
    )
    cli(*job, status=0 if scheduled else 2)
