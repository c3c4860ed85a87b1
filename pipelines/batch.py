"""Publishes one release from log files.

python pipelines/batch.py SPEC 'logs/*.csv.gz' OUT --runner=...
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_dp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("spec", "input", "output"):
        parser.add_argument(name)
    parser.add_argument("--model")
    arguments, beam_options = parser.parse_known_args()

    spec = beam_dp.Spec.from_file(arguments.spec)
    plan = beam_dp.design(spec, model=arguments.model)
    with beam.Pipeline(options=PipelineOptions(beam_options)) as pipeline:
        events = pipeline | beam_dp.ReadEvents(arguments.input, spec)
        events | beam_dp.PrivateFilter(plan) | beam_dp.WriteRelease(arguments.output, plan)


if __name__ == "__main__":
    main()
