"""`beam-dp check`."""

import argparse
from collections import Counter

from beam_dp.cli import common
from beam_dp.errors import listing
from beam_dp.evaluation.survey import survey
from beam_dp.jobs.gather import left_out
from beam_dp.spec.clock import format_duration
from beam_dp.spec.types import Spec


def main(arguments: argparse.Namespace) -> int:
    spec = Spec.from_file(arguments.spec)
    found = survey(spec, common.read_log(spec, arguments.input))
    if arguments.json:
        common.print_json(found)
    else:
        print("These figures are raw data, for the operator only. Nothing was published.\n")
        unknown = [f"{name} ({rows:,} rows)" for name, rows in found["unknown_sensors"].items()]
        gaps = [
            f"{format_duration(g['periods'] * spec.time.period)} from {g['from']}"
            for g in found["gaps"]
        ]
        rows = [
            ("Rows read", f"{found['rows']:,}"),
            ("Events to count", f"{found['events']:,}"),
            ("Time span", f"{found['first']} to {found['last']}" if found["first"] else "none"),
            ("Unknown sensors", listing(unknown) or "none"),
            ("Silent sensors", listing(found["silent_sensors"]) or "none"),
            ("Empty periods", f"{found['empty_periods']:,}"),
            *(("Longest gaps" if i == 0 else "", gap) for i, gap in enumerate(gaps)),
        ]
        common.print_table(rows, 2)
        for line in left_out(Counter(found["left_out"])) + [
            f"Bad row: {p}." for p in found["bad_rows"]
        ]:
            print(line)
    for doubt in found["doubts"]:
        common.LOG.warning(doubt)
    if found["bad_rows"] and spec.input.on_bad_rows == "fail":
        common.LOG.warning(
            "`run` would stop at %s. To skip bad rows, set input.on_bad_rows: skip.",
            found["bad_rows"][0],
        )
        return 2
    if not found["events"]:
        common.LOG.warning("No event falls in the range and zones: a release would be pure noise.")
    return 0
