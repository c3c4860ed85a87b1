"""A savepoint or an update finds a step's state by its label, and on Flink a timer by the step's
place in the graph too. So the graph of a stream with no state folder stays as it was released."""

import json

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_runner_api_pb2

import beam_dp
from tests import support

RELEASED = support.ROOT / "tests/stored/stream-graphs.json"
SOURCES = {
    "FlinkRunner": "kafka://127.0.0.1:1/events",
    "DataflowRunner": "pubsub://projects/beam-dp-test/subscriptions/events",
}
OPTIONS = [
    "--streaming",
    "--checkpointing_interval=5000",
    "--parallelism=2",
    "--project=beam-dp-test",
    "--region=europe-west1",
    "--temp_location=gs://bucket/tmp",
    "--no_auth",
]


def steps(runner, folder):
    """For each step that does work: its id, its outputs, and the names of its states and timers."""
    plan = beam_dp.design(support.make_spec(input={"person": "badge"}))
    pipeline = beam.Pipeline(runner, PipelineOptions(OPTIONS))
    events = pipeline | beam_dp.ReadEvents(SOURCES[runner], plan.spec, dead_letters=folder / "dead")
    rows = events | beam_dp.PrivateFilter(plan, insecure_seed=1, save_signal=folder / "signal")
    rows | beam_dp.WriteRelease(folder / "out", plan)
    rows | beam_dp.WriteRelease("kafka://127.0.0.1:1/rows", plan)
    graph, found = pipeline.to_runner_api().components, {}
    for name, step in graph.transforms.items():
        if not step.subtransforms:
            payload = beam_runner_api_pb2.ParDoPayload()
            if step.spec.urn == "beam:transform:pardo:v1":
                payload.ParseFromString(step.spec.payload)
            outputs = [graph.pcollections[each].unique_name for each in step.outputs.values()]
            found[name] = sorted([*outputs, *payload.state_specs, *payload.timer_family_specs])
    return found


@pytest.mark.parametrize("runner", SOURCES)
def test_a_streams_steps_and_states_keep_their_released_names(runner, tmp_path, monkeypatch):
    from apache_beam.options.pipeline_options import GoogleCloudOptions

    # This looks the bucket up, and the test has no cloud to ask.
    monkeypatch.setattr(GoogleCloudOptions, "_warn_if_soft_delete_policy_enabled", lambda *_: None)
    assert steps(runner, tmp_path) == json.loads(RELEASED.read_text())[runner]
