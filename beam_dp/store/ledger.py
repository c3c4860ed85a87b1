"""A record of the releases about one population, and the budget that they share.

`privacy.budget` adds them up. In version 1, every release has Gaussian noise and no unit.
"""

import logging
import os
import time
from typing import Any
from zoneinfo import ZoneInfo

from beam_dp import files
from beam_dp.errors import BeamDpError, listing
from beam_dp.privacy import accounting
from beam_dp.privacy.budget import Charge, overlapping, spent_with
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.clock import SECOND, format_instant, parse_instant
from beam_dp.spec.types import Budget, Spec
from beam_dp.storage.local import Storage, is_remote

FORMAT_VERSION = 2
_IN_VERSION_1 = {"unit": "release", "timezone": "UTC", "reach": 0, "enforced": True}
_PROGRESS = "noised_periods"
Entry = dict[str, Any]


def make_entry(release_id: str, spec: Spec, prefilter: Prefilter) -> Entry:
    clock, names, spend = spec.time, list(spec.zones), accounting.spend_of(prefilter)
    laplace = {"laplace_epsilon": spend.shift, "laplace_rate": spend.rate}
    return {
        "release_id": release_id,
        "name": spec.name,
        "recorded": format_instant(int(time.time()) * SECOND),
        "start": format_instant(clock.start, clock.timezone),
        "end": None if clock.stop is None else format_instant(clock.stop, clock.timezone),
        "zones": [
            names[zone] for zone in sorted({series % len(names) for series in prefilter.zones})
        ],
        "epsilon": spec.privacy.epsilon,
        "delta": spec.privacy.delta,
        **(laplace if spend.rate else {"gaussian_mu": spend.shift}),
        "unit": spec.privacy.unit,
        "timezone": clock.timezone,
        "reach": accounting.reach_of(prefilter, clock),
        "enforced": bool(spec.input.person),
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
        older = _IN_VERSION_1 if ledger["format_version"] == 1 else {}
        entries = [entry | older for entry in ledger["releases"]]
        for entry, known in zip(entries, map(to_charge, entries)):
            if not (known.spend.shift > 0 <= known.reach and entry["release_id"]):
                raise ValueError
            if known.unit not in accounting.UNITS_IN or not ZoneInfo(known.timezone):
                raise ValueError
            if not isinstance(entry.get(_PROGRESS, 0), int):
                raise TypeError
    except (KeyError, TypeError, ValueError, AttributeError):
        raise BeamDpError(f"{path}: the ledger is damaged. Restore it from a copy.") from None
    return entries, found[1]


def _require_one_name(path: str) -> None:
    if not is_remote(path) and os.path.exists(path) and os.stat(path).st_nlink > 1:
        raise BeamDpError(
            f"{path} has a second name, by a hard link, which would keep the old content. Make "
            "that name a symbolic link."
        )


def _save(path: str, entries: list[Entry], version: str | None, storage: Storage) -> bool:
    """Returns False if another writer came first."""
    data = files.to_json({"format_version": FORMAT_VERSION, "releases": entries})
    return bool(storage.replace(path, data, version))


def _find(release_id: str, entries: list[Entry]) -> Entry:
    """The release's entry, or an empty one."""
    return next((entry for entry in entries if entry["release_id"] == release_id), {})


def read(path: str, storage: Storage) -> list[Entry]:
    return _load(path, storage)[0]


def to_charge(entry: Entry) -> Charge:
    shift = entry["gaussian_mu" if "gaussian_mu" in entry else "laplace_epsilon"]
    return Charge(
        spend=accounting.Spend(shift, None if "gaussian_mu" in entry else entry["laplace_rate"]),
        start=parse_instant(entry["start"], "UTC"),
        stop=None if entry["end"] is None else parse_instant(entry["end"], "UTC"),
        **{key: entry[key] for key in _IN_VERSION_1},
    )


def _check(budget: Budget, entries: list[Entry]) -> None:
    """Refuses the last of the entries if it does not fit."""
    named = {to_charge(entry): f"{entry['name']} from {entry['start']}" for entry in entries}
    *_, new = charges = list(named)
    for affected in overlapping(new, charges):
        total, unit = spent_with(affected, charges, budget.delta, budget.unit)
        if total > budget.epsilon:
            together = overlapping(affected, charges)
            others = listing(named[other] for other in together if other is not new)
            mixed = not budget.unit and any(other.unit != unit for other in together)
            raise BeamDpError(
                f"{budget.ledger}: this release would bring epsilon to {total:.4g} at delta "
                f"{budget.delta:g}{f' per {unit}' * (unit != 'release')}, over the budget of "
                f"{budget.epsilon:g}. Earlier releases over the same time: {others or 'none'}. "
                + f"They have different units, and the budget is for the longest, {unit}, unless "
                "privacy.budget.unit names another. "
                * mixed
                + "Lower privacy.epsilon, choose another time range, or reuse a saved signal with "
                "`beam-dp apply`, which costs nothing."
            )


def _admitted(budget: Budget, entry: Entry, before: list[Entry]) -> list[Entry] | None:
    """The entries with this one, or None if it is already there. Refuses what does not fit."""
    own = _find(entry["release_id"], before)
    entry = entry | {key: own[key] for key in ("recorded", _PROGRESS) if key in own}
    if entry == own:
        return None
    _require_one_name(budget.ledger)
    entries = [*(old for old in before if old is not own), entry]
    _check(budget, entries)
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
        if _save(budget.ledger, entries, version, storage):
            if version is None:
                logging.getLogger("beam_dp").warning(
                    "Started a new ledger at %s. If earlier releases about these people are in "
                    "another one, they were not counted: correct privacy.budget.ledger.",
                    budget.ledger,
                )
            return


def note_progress(release_id: str, periods: int, spec: Spec, storage: Storage) -> None:
    """Records how many periods of a release have noise, so that an older copy of its state can be
    told from the latest. The figure only rises. A release that has no entry is left alone."""
    while budget := spec.privacy.budget:
        entries, version = _load(budget.ledger, storage)
        own = _find(release_id, entries)
        if not own or own.get(_PROGRESS, 0) >= periods:
            return
        own[_PROGRESS] = int(periods)
        _require_one_name(budget.ledger)
        if _save(budget.ledger, entries, version, storage):
            return


def progress_of(release_id: str, spec: Spec, storage: Storage) -> int:
    """The most that `note_progress` was told of a release, or 0."""
    budget = spec.privacy.budget
    return int(_find(release_id, read(budget.ledger, storage)).get(_PROGRESS, 0)) if budget else 0
