"""A record of the releases about one population, and the budget that they share.

A release is composed with every other whose time range overlaps its own. Zones are recorded but
excuse nothing: one person can pass the sensors of both.
"""

import logging
import math
import os
import time
from typing import Any

from beam_dp import files
from beam_dp.errors import BeamDpError, listing
from beam_dp.privacy import calibration
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.clock import SECOND, format_instant, parse_instant
from beam_dp.spec.types import Budget, Spec
from beam_dp.storage.local import Storage, is_remote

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


def _load(path: str, storage: Storage) -> tuple[list[Entry], str | None]:
    try:
        found = storage.read_version(path)
    except OSError as error:
        raise BeamDpError(
            f"{path}: cannot read the ledger: {error.strerror}. Check the path."
        ) from None
    if found is None:
        return [], None
    ledger = files.from_json(found[0], path, "ledger", FORMAT_VERSION)
    try:
        for entry in ledger["releases"]:
            if not (entry["gaussian_mu"] > 0 and _range(entry) and entry["release_id"]):
                raise ValueError
    except (KeyError, TypeError, ValueError, AttributeError):
        raise BeamDpError(f"{path}: the ledger is damaged. Restore it from a copy.") from None
    return list(ledger["releases"]), found[1]


def read(path: str, storage: Storage) -> list[Entry]:
    return _load(path, storage)[0]


def _range(entry: Entry) -> tuple[float, float]:
    end = math.inf if entry["end"] is None else parse_instant(entry["end"], "UTC")
    return parse_instant(entry["start"], "UTC"), end


def overlapping(entry: Entry, entries: list[Entry]) -> list[Entry]:
    start, end = _range(entry)
    return [other for other in entries if _range(other)[0] < end and start < _range(other)[1]]


def spent(entries: list[Entry], delta: float) -> float:
    """The exact epsilon of these releases together."""
    return calibration.epsilon_at(delta, calibration.compose(e["gaussian_mu"] for e in entries))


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


def _admitted(budget: Budget, entry: Entry, before: list[Entry]) -> list[Entry] | None:
    """The entries with this one, or None if it is already there. Refuses what does not fit."""
    if any(old | {"recorded": 0} == entry | {"recorded": 0} for old in before):
        return None
    if before and not is_remote(budget.ledger) and os.stat(budget.ledger).st_nlink > 1:
        raise BeamDpError(
            f"{budget.ledger} has a second name, by a hard link, which would keep the old "
            "content. Make that name a symbolic link."
        )
    entries = [*(old for old in before if old["release_id"] != entry["release_id"]), entry]
    _check(budget, entry, entries)
    return entries


def require_room(spec: Spec, prefilter: Prefilter, storage: Storage) -> None:
    """Refuses early what `charge` would refuse. It writes nothing."""
    if budget := spec.privacy.budget:
        _admitted(budget, make_entry("", spec, prefilter), read(budget.ledger, storage))


def charge(release_id: str, spec: Spec, prefilter: Prefilter, storage: Storage) -> None:
    """Records a release before any of it is published, or refuses it. Safe to repeat."""
    budget, entry = spec.privacy.budget, make_entry(release_id, spec, prefilter)
    while budget:
        before, version = _load(budget.ledger, storage)
        if (entries := _admitted(budget, entry, before)) is None:
            return
        data = files.to_json({"format_version": FORMAT_VERSION, "releases": entries})
        if storage.replace(budget.ledger, data, version):
            if version is None:
                logging.getLogger("beam_dp").warning(
                    "Started a new ledger at %s. If earlier releases about these people are in "
                    "another one, they were not counted: correct privacy.budget.ledger.",
                    budget.ledger,
                )
            return
