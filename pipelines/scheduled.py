"""Brings one release up to a day. Call it every night from cron or Airflow; reruns are safe.

python pipelines/scheduled.py SPEC 'logs/{day}*.csv.gz' OUT STATE [--day 2024-01-31] --runner=...

Each day is published from its own logs, in order, so a missed night is made up and not taken for
an empty one. Make the first call for the spec's first day. In place of `ReadEvents`, any bounded
PCollection of that day's events will do, such as a BigQuery read.
"""

import argparse
import datetime as dt
import json

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

import beam_dp

ONE_DAY = dt.timedelta(days=1)


def first_open_day(output: str) -> dt.date | None:
    manifest = FileSystems.join(output, "_release.json")
    if not FileSystems.exists(manifest):
        return None
    with FileSystems.open(manifest) as file:
        return dt.date.fromisoformat(json.load(file)["published_until"][:10])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    for name in ("spec", "logs", "output", "state"):
        parser.add_argument(name)
    parser.add_argument("--day", type=dt.date.fromisoformat, default=dt.date.today() - ONE_DAY)
    parser.add_argument("--model")
    parser.add_argument("--allow-empty", action="store_true")
    parser.add_argument("--insecure-seed", type=int, help="for tests; the release is not private")
    flags, beam_options = parser.parse_known_args()

    spec = beam_dp.Spec.from_file(flags.spec)
    plan = beam_dp.design(spec, model=flags.model)
    day = min(first_open_day(flags.output) or flags.day, flags.day)
    while day <= flags.day:
        private = beam_dp.PrivateFilter(
            plan,
            state=flags.state,
            until=day + ONE_DAY,
            allow_empty=flags.allow_empty,
            insecure_seed=flags.insecure_seed,
        )
        with beam.Pipeline(options=PipelineOptions(beam_options)) as pipeline:
            events = pipeline | beam_dp.ReadEvents(flags.logs.format(day=day), spec)
            events | private | beam_dp.WriteRelease(flags.output, plan)
        day += ONE_DAY


if __name__ == "__main__":
    main()
