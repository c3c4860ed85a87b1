"""`beam-dp status`."""

import argparse
from typing import Any

from beam_dp.cli import common
from beam_dp.errors import BeamDpError, listing
from beam_dp.jobs.status import status as find_status


def _shown(epsilon: float | None) -> str:
    return "without limit" if epsilon is None else f"{epsilon:.4g}"


def _per(unit: str) -> str:
    return "" if unit == "release" else f" per {unit}"


def _print_stream(stream: dict[str, Any]) -> None:
    state = "running" if stream["running"] else f"not running; last heard at {stream['last_heard']}"
    print(f"The stream is {state}. Its watermark is {stream['watermark_lag_seconds']:,} s behind.")
    if stream["running"] and stream["trouble"]:
        common.print_text(f"Periods are held open: {stream['trouble']}.")
    print(
        f"Raw figures, for the operator only: {stream['messages']:,} messages, "
        f"{stream['bad_messages']:,} bad messages, {stream['late_events']:,} late events."
    )


def main(arguments: argparse.Namespace) -> None:
    if not (path := arguments.state or arguments.path):
        raise BeamDpError("Name a state folder, a release, a ledger, or a spec with a budget.")
    status = find_status(path, common.storage_for(path))
    entries = status.get("ledger", [])
    if arguments.json:
        common.print_json(status)
        return
    if found := status.get("release"):
        common.print_text(
            f"{found['name']}: {found['periods']:,} periods published, up to "
            f"{found['published_until']}, with {found['mechanism']}."
        )
        if not found["private"]:
            print("It is NOT PRIVATE: it was made with --insecure-seed.")
        if found.get("interrupted"):
            print("The last run was interrupted. Run it again to finish publishing.")
    if "stream" in status:
        _print_stream(status["stream"])
    if budget := status.get("budget"):
        per = _per(budget.get("unit", "release"))
        print(f"Budget: epsilon {budget['epsilon']:g} at delta {budget['delta']:g}{per}.")
    if "ledger" in status:
        rows = [
            [
                e["name"],
                e["start"],
                e["end"] or "open",
                listing(e["zones"], 3),
                f"{e['epsilon']:.4g}{_per(e['unit'])}",
                f"{e['delta']:g}",
                _shown(e["epsilon_with_overlapping"]) + _per(e["unit_with_overlapping"]),
            ]
            for e in entries
        ]
        print("Ledger")
        common.print_table(
            [["release", "from", "to", "zones", "epsilon", "delta", "with overlapping"], *rows], 4
        )
    if total := status.get("in_all_releases"):
        print(
            f"Someone who is in all of these releases gets epsilon {_shown(total['epsilon'])} at "
            f"delta {total['delta']:g}, if they are there all the time."
        )
