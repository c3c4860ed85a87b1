"""A record of the releases about one population, and the budget that they share.

A release is composed with every other whose time range overlaps its own. Zones are recorded but
excuse nothing: one person can pass the sensors of both.
"""

import math
import time
from pathlib import Path
from typing import Any

from beam_dp import files
from beam_dp.errors import BeamDpError, listing
from beam_dp.privacy import calibration
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.clock import SECOND, format_instant, parse_instant
from beam_dp.spec.types import Budget, Spec

FORMAT_VERSION = 1
Entry = dict[str, Any]


def make_entry(release_id: str, spec: Spec, prefilter: Prefilter) -> Entry:
    clock, names = spec.time, list(spec.zones)
    return {
        "release_id": release_id,
        "name": spec.name,
        "recorded": format_instant(int(time.time()) * SECOND),
        "start": clock.label(0),
        "end": None if clock.stop is None else format_instant(clock.stop, clock.timezone),
        "zones": [names[zone] for zone in prefilter.zones],
        "epsilon": spec.privacy.epsilon,
        "delta": spec.privacy.delta,
        "gaussian_mu": prefilter.shift,
    }


def read(path: str | Path) -> list[Entry]:
    if not Path(path).exists():
        return []
    ledger = files.from_json(
        files.read_small(path, "ledger", 1 << 30), path, "ledger", FORMAT_VERSION
    )
    try:
        for entry in ledger["releases"]:
            if not (entry["gaussian_mu"] > 0 and _range(entry) and entry["release_id"]):
                raise ValueError
    except (KeyError, TypeError, ValueError, AttributeError):
        raise BeamDpError(f"{path}: the ledger is damaged. Restore it from a copy.") from None
    return list(ledger["releases"])


def _range(entry: Entry) -> tuple[float, float]:
    end = math.inf if entry["end"] is None else parse_instant(entry["end"], "UTC")
    return parse_instant(entry["start"], "UTC"), end


def overlapping(entry: Entry, entries: list[Entry]) -> list[Entry]:
    start, end = _range(entry)
    return [other for other in entries if _range(other)[0] < end and start < _range(other)[1]]


def spent(entries: list[Entry], delta: float) -> float:
    """The exact epsilon of these releases together."""
    return calibration.epsilon_at(delta, calibration.compose(e["gaussian_mu"] for e in entries))


def _replace(budget: Budget, release_id: str, entry: Entry | None) -> None:
    path = Path(budget.ledger)
    with files.locked(path.with_name(path.name + ".lock")):
        before = read(path)
        entries = [other for other in before if other["release_id"] != release_id]
        if entry:
            if any(old | {"recorded": 0} == entry | {"recorded": 0} for old in before):
                return
            entries.append(entry)
            _check(budget, entry, entries)
        files.write_atomically(
            path, files.to_json({"format_version": FORMAT_VERSION, "releases": entries})
        )


def _check(budget: Budget, entry: Entry, entries: list[Entry]) -> None:
    for affected in overlapping(entry, entries):
        together = overlapping(affected, entries)
        total = spent(together, budget.delta)
        if total > budget.epsilon:
            others = listing(f"{e['name']} from {e['start']}" for e in together if e is not entry)
            raise BeamDpError(
                f"{budget.ledger}: this release would bring epsilon to {total:.4g} at delta "
                f"{budget.delta:g}, over the budget of {budget.epsilon:g}. Earlier releases over "
                f"the same time: {others or 'none'}. Lower privacy.epsilon, choose another time "
                "range, or reuse a saved signal with `beam-dp apply`, which costs nothing."
            )


def charge(release_id: str, spec: Spec, prefilter: Prefilter) -> None:
    """Records a release before any of it is published, or refuses it. Safe to repeat."""
    if spec.privacy.budget:
        _replace(spec.privacy.budget, release_id, make_entry(release_id, spec, prefilter))


def refund(release_id: str, spec: Spec) -> None:
    """Removes a release of which nothing was published."""
    if spec.privacy.budget:
        _replace(spec.privacy.budget, release_id, None)
