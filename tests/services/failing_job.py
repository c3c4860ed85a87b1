"""A streaming job in which one worker fails once, after some values are out."""

import sys
import time
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_dp


def fail_once(row, marker, fails_at):
    if row.time.micros >= fails_at * 1e6 and not Path(marker).exists():
        time.sleep(1)  # let the other branches publish this period first
        Path(marker).touch()
        raise RuntimeError("planted worker failure")


if __name__ == "__main__":
    folder, subscription, topic, fails_at, *options = sys.argv[1:]
    spec = beam_dp.Spec.from_file(Path(folder, "spec.yaml")).with_privacy(epsilon=5000)
    plan = beam_dp.design(spec)
    with beam.Pipeline(options=PipelineOptions(options)) as pipeline:
        events = pipeline | beam_dp.ReadEvents(subscription, spec)
        rows = events | beam_dp.PrivateFilter(plan, secret=Path(folder, "secret"))
        rows | beam_dp.WriteRelease(topic, plan)
        rows | beam_dp.WriteRelease(Path(folder, "out"), plan)
        rows | beam.Map(fail_once, f"{folder}/failed", float(fails_at))
