"""Publishes live statistics from a Pub/Sub subscription, to a topic and to Parquet.

pip install '.[gcp]'
python pipelines/stream.py SPEC pubsub://projects/P/subscriptions/S pubsub://projects/P/topics/T \\
    OUT --state DIR --runner=...

Run it again after any stop, and it continues the same release. The workers must reach DIR.
On Flink, add --checkpointing_interval=5000 --max_bundle_size=1.
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_dp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("spec", "subscription", "topic", "folder"):
        parser.add_argument(name)
    parser.add_argument("--state", help="a private folder; without it, a restart is a new release")
    parser.add_argument("--secret", help="with no state: a file or Beam secret reference")
    parser.add_argument("--dead-letters", help="a private folder or topic for bad messages")
    flags, beam_options = parser.parse_known_args()

    spec = beam_dp.Spec.from_file(flags.spec)
    plan = beam_dp.design(spec)
    with beam.Pipeline(options=PipelineOptions(beam_options, streaming=True)) as pipeline:
        events = pipeline | beam_dp.ReadEvents(
            flags.subscription, spec, dead_letters=flags.dead_letters, native_reader=not flags.state
        )
        rows = events | beam_dp.PrivateFilter(plan, state=flags.state, secret=flags.secret)
        # Both sinks get the same rows, so this is one release.
        rows | beam_dp.WriteRelease(flags.topic, plan)
        rows | beam_dp.WriteRelease(flags.folder, plan)


if __name__ == "__main__":
    main()
