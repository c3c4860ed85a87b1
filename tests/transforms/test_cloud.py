"""Dataflow's dry run."""

import pytest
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
