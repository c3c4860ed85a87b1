"""How far a release has come, and what a ledger holds."""

import math
from pathlib import Path
from typing import Any

from beam_dp.errors import BeamDpError
from beam_dp.jobs import live
from beam_dp.privacy import budget
from beam_dp.spec.clock import SECOND, format_instant, now
from beam_dp.spec.types import Spec
from beam_dp.storage.local import Storage, is_remote
from beam_dp.store import ledger
from beam_dp.store.release import ReleaseFolder
from beam_dp.store.state import State, StateFolder

_SILENT_FOR = 30 * SECOND  # after which a stream is taken to be down


def _of_stream(state: State, progress: dict[str, Any]) -> dict[str, Any]:
    clock, notes, reached = state.origin.spec.time, state.stream.notes, progress["read_until"]
    running = bool(state.stream.owner) and now() - progress["updated"] < _SILENT_FOR
    return {
        "running": running and state.next != clock.periods,
        "last_heard": format_instant(progress["updated"] // SECOND * SECOND, clock.timezone),
        "watermark": reached and format_instant(reached // SECOND * SECOND, clock.timezone),
        "watermark_lag_seconds": max(now() - (reached or clock.instant(state.next)), 0) // SECOND,
        "trouble": progress["trouble"],
        "messages": notes.get("rows", 0),
        "bad_messages": notes.get("bad_rows", 0),
        "late_events": notes.get("late", 0),
    }


def _of_state(state: State, folder: StateFolder, storage: Storage) -> dict[str, Any]:
    origin = state.origin
    own = ledger.make_entry(origin.release_id, origin.spec, origin.prefilter) | {"recorded": None}
    progress = live.read_progress(folder)
    return {
        "release": {
            "name": origin.spec.name,
            "private": state.private,
            "mechanism": state.mechanism,
            "published_until": origin.spec.time.label(state.published),
            "periods": state.published,
            "interrupted": bool(state.pending),
        },
        **({"stream": _of_stream(state, progress)} if progress else {}),
        "ledger": ledger.read(state.ledger, storage) if state.ledger else [own],
    }


def _gather(path: str, storage: Storage) -> dict[str, Any]:
    if path.endswith((".yaml", ".yml")):
        limit = Spec.from_file(path).privacy.budget
        if limit is None:
            raise BeamDpError(
                f"{path} has no privacy.budget, and so no ledger. Name a state folder instead."
            )
        return {
            "budget": {"epsilon": limit.epsilon, "delta": limit.delta}
            | ({"unit": limit.unit} if limit.unit else {}),
            "ledger": ledger.read(limit.ledger, storage),
        }
    if storage.exists(path) if is_remote(path) else Path(path).is_file():
        return {"ledger": ledger.read(path, storage)}
    folder = StateFolder(path, storage)
    if found := folder.load():
        return _of_state(found[0], folder, storage)
    if manifest := ReleaseFolder(path, storage).manifest():
        keys = ("private", "mechanism", "published_until", "periods")
        return {
            "release": {"name": manifest["spec"]["name"]} | {key: manifest[key] for key in keys}
        }
    raise BeamDpError(f"{path} is no state folder, release, ledger or spec. Check the path.")


def _finite(epsilon: float) -> float | None:
    return None if math.isinf(epsilon) else epsilon


def status(path: str, storage: Storage) -> dict[str, Any]:
    """An epsilon that has no limit is None."""
    found = _gather(path, storage)
    entries, limit = found.get("ledger", []), found.get("budget", {})
    if not entries:
        return found
    charges = list(map(ledger.to_charge, entries))
    accounts = budget.Accounts(charges, limit.get("unit"))
    least = min((entry["delta"] for entry in entries if entry["delta"]), default=0)
    for entry, charge in zip(entries, charges):
        spent = accounts.spent_with(charge, limit.get("delta", entry["delta"] or least))
        entry["epsilon_with_overlapping"] = _finite(spent.epsilon)
        entry["unit_with_overlapping"] = spent.unit
    delta = limit.get("delta", least)
    in_all = _finite(budget.spent_in_all(charges, delta))
    return found | {"in_all_releases": {"epsilon": in_all, "delta": delta}}
