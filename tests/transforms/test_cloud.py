"""Dataflow's dry run."""

import pytest
from apache_beam.options.pipeline_options import GoogleCloudOptions
from apache_beam.runners.dataflow.dataflow_runner import DataflowRunner

from tests import support

DATAFLOW = [
    "--runner=DataflowRunner",
    "--project=beam-dp-test",
    "--region=europe-west1",
    "--temp_location=gs://bucket/tmp",
    "--dry_run=true",
    "--no_auth",
]


@pytest.fixture(autouse=True)
def no_cloud(monkeypatch):
    # This looks the bucket up, and the test has no cloud to ask.
    monkeypatch.setattr(GoogleCloudOptions, "_warn_if_soft_delete_policy_enabled", lambda *_: None)


@pytest.mark.parametrize("streaming", [False, True])
def test_dataflow_accepts_the_job_and_workers_get_the_package(
    streaming, cli, tmp_path, monkeypatch
):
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


def test_a_scheduled_run_can_be_dry_run_and_leaves_its_state_alone(cli, tmp_path):
    support.events().to_csv(tmp_path / "log.csv", index=False)
    job = [
        "run",
        support.write_spec(tmp_path),
        "--input",
        tmp_path / "log.csv",
        "--until=2024-01-02",
    ]
    job += ["--output", tmp_path / "out", "--state", tmp_path / "state", *DATAFLOW]
    assert "dry run passed" in cli(*job).out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "spec.yaml"]
