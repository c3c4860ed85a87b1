"""`beam-dp check`."""

import argparse
import csv
import io
from collections import Counter
from pathlib import Path

from beam_dp import files
from beam_dp.cli import common
from beam_dp.errors import BeamDpError, listing, printable
from beam_dp.evaluation.survey import survey
from beam_dp.jobs.gather import left_out
from beam_dp.privacy import guarantee
from beam_dp.spec.clock import format_duration
from beam_dp.spec.outages import COLUMNS
from beam_dp.spec.types import Spec

_SHOWN = 20
_ABOUT_OUTAGES = (
    "These silences look like outages. An outage is published, so keep only those that your "
    "maintenance records confirm. --save-outages FILE writes them all, for `outages:` in the spec."
)


def _as_csv(outages: list[dict[str, str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([COLUMNS, *(row.values() for row in outages)])
    return text.getvalue()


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
            print(printable(line))
        if found["outages"]:
            print()
            common.print_text(_ABOUT_OUTAGES)
            print(*map(printable, _as_csv(found["outages"][:_SHOWN]).splitlines()), sep="\n")
            if len(found["outages"]) > _SHOWN:
                print(f"and {len(found['outages']) - _SHOWN:,} more")
    if arguments.save_outages:
        if (path := Path(arguments.save_outages)).exists():
            raise BeamDpError(f"{path} exists, and may hold confirmed outages. Name a new file.")
        files.write_atomically(path, _as_csv(found["outages"]).encode())
    for doubt in [*guarantee.breaches(spec), *guarantee.cautions(spec), *found["doubts"]]:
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
