"""`beam-dp status`."""

import argparse
from pathlib import Path
from typing import Any

from beam_dp.cli import common
from beam_dp.errors import BeamDpError, listing
from beam_dp.spec.types import Spec
from beam_dp.store import ledger
from beam_dp.store import state as state_file
from beam_dp.store.release import ReleaseFolder


def _of_state(state: state_file.State) -> dict[str, Any]:
    origin = state.origin
    return {
        "name": origin.spec.name,
        "private": origin.private,
        "mechanism": state.mechanism,
        "published_until": origin.spec.time.label(state.published),
        "periods": state.published,
        "interrupted": bool(state.pending),
    }


def _gather(path: str) -> dict[str, Any]:
    if path.endswith((".yaml", ".yml")):
        budget = Spec.from_file(path).privacy.budget
        if budget is None:
            raise BeamDpError(
                f"{path} has no privacy.budget, and so no ledger. Name a state folder instead."
            )
        return {
            "budget": {"epsilon": budget.epsilon, "delta": budget.delta},
            "ledger": ledger.read(budget.ledger),
        }
    if Path(path).is_file():
        return {"ledger": ledger.read(path)}
    if state := state_file.load(Path(path)):
        origin = state.origin
        own = ledger.make_entry(origin.release_id, origin.spec, origin.prefilter) | {
            "recorded": None
        }
        return {
            "release": _of_state(state),
            "ledger": ledger.read(state.ledger) if state.ledger else [own],
        }
    if manifest := ReleaseFolder(path, common.storage_for(path)).manifest():
        keys = ("private", "mechanism", "published_until", "periods")
        return {
            "release": {"name": manifest["spec"]["name"]} | {key: manifest[key] for key in keys}
        }
    raise BeamDpError(f"{path} is no state folder, release, ledger or spec. Check the path.")


def main(arguments: argparse.Namespace) -> None:
    if not (arguments.path or arguments.state):
        raise BeamDpError("Name a state folder, a release, a ledger, or a spec with a budget.")
    status = _gather(arguments.state or arguments.path)
    entries = status.get("ledger", [])
    for entry in entries:
        delta = status.get("budget", entry)["delta"]
        entry["epsilon_with_overlapping"] = ledger.spent(ledger.overlapping(entry, entries), delta)
    if arguments.json:
        common.print_json(status)
        return
    if found := status.get("release"):
        print(
            f"{found['name']}: {found['periods']:,} periods published, up to "
            f"{found['published_until']}, with {found['mechanism']}."
        )
        if not found["private"]:
            print("It is NOT PRIVATE: it was made with --insecure-seed.")
        if found.get("interrupted"):
            print("The last run was interrupted. Run it again to finish publishing.")
    if budget := status.get("budget"):
        print(f"Budget: epsilon {budget['epsilon']:g} at delta {budget['delta']:g}.")
    if "ledger" in status:
        rows = [
            [
                e["name"],
                e["start"],
                e["end"] or "open",
                listing(e["zones"], 3),
                f"{e['epsilon']:.4g}",
                f"{e['delta']:g}",
                f"{e['epsilon_with_overlapping']:.4g}",
            ]
            for e in entries
        ]
        print("Ledger")
        common.print_table(
            [["release", "from", "to", "zones", "epsilon", "delta", "with overlapping"], *rows], 4
        )
