"""A record of the releases about one population, and the budget that they share.

`privacy.budget` adds them up. In version 1, every release has Gaussian noise and no unit. In
version 2, an entry may lack `looks_back`, `growth` and `laplace_largest`, and is then read at its
worst.
"""

import logging
import math
import os
import time
from typing import Any
from zoneinfo import ZoneInfo

from beam_dp import files
from beam_dp.errors import BeamDpError, listing
from beam_dp.privacy import accounting, spacing
from beam_dp.privacy.budget import FOREVER, Accounts, Charge
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.clock import SECOND, format_instant, parse_instant
from beam_dp.spec.types import Budget, Spec
from beam_dp.storage.local import Storage, is_remote

FORMAT_VERSION = 2
_IN_VERSION_1 = {"unit": "release", "timezone": "UTC", "reach": 0, "enforced": True}
_PROGRESS = "noised_periods"
_LOG = logging.getLogger("beam_dp")
Entry = dict[str, Any]


def make_entry(release_id: str, spec: Spec, prefilter: Prefilter) -> Entry:
    clock, names, spend = spec.time, list(spec.zones), accounting.spend_of(prefilter)
    laplace = {
        "laplace_epsilon": spend.shift,
        "laplace_rate": spend.rate,
        "laplace_largest": spend.largest,
    }
    return {
        "release_id": release_id,
        "name": spec.name,
        "recorded": format_instant(int(time.time()) * SECOND),
        "start": format_instant(clock.start, clock.timezone),
        "end": None if clock.stop is None else format_instant(clock.stop, clock.timezone),
        "zones": [names[zone] for zone in sorted(set(spec.series.zones_of(prefilter.zones)))],
        "epsilon": spec.privacy.epsilon,
        "delta": spec.privacy.delta,
        **(laplace if spend.rate else {"gaussian_mu": spend.shift}),
        "unit": spec.privacy.unit,
        "timezone": clock.timezone,
        "reach": spacing.reach_of(prefilter, clock),
        "growth": {
            str(units): squared for units, squared in accounting.growth_of(prefilter, clock)
        },
        "enforced": bool(spec.input.person),
        "looks_back": spec.input.is_sequence,
    }


def to_charge(entry: Entry) -> Charge:
    if "gaussian_mu" in entry:
        spend = accounting.Spend(entry["gaussian_mu"])
    else:
        largest = entry.get("laplace_largest", math.inf)
        spend = accounting.Spend(entry["laplace_epsilon"], entry["laplace_rate"], largest=largest)
    return Charge(
        spend=spend,
        start=parse_instant(entry["start"], "UTC"),
        stop=FOREVER if entry["end"] is None else parse_instant(entry["end"], "UTC"),
        growth=tuple(sorted((int(n), squared) for n, squared in entry.get("growth", {}).items())),
        looks_back=entry.get("looks_back", _may_look_back(entry)),
        **{key: entry[key] for key in _IN_VERSION_1},
    )


def _may_look_back(entry: Entry) -> bool:
    """For an entry that does not say. A register has no people, and in units an endless reach."""
    endless = entry["unit"] == "release" or entry["reach"] >= spacing.ENDLESS
    return bool(endless and not entry["enforced"])


def _is_whole(entry: Entry) -> bool:
    """It may also raise an error, for a key that is missing or of another type."""
    known = to_charge(entry)
    spend = known.spend
    return bool(
        entry["release_id"]
        and 0 < spend.shift < math.inf
        and spend.largest > 0
        and ("gaussian_mu" in entry or entry["laplace_rate"] > 0)
        and known.start < known.stop
        and known.unit in accounting.UNITS_IN
        and ZoneInfo(known.timezone)
        and known.reach >= 0
        and len(known.growth) != 1
        and all(squared >= units for units, squared in known.growth)
        and isinstance(known.looks_back, bool)
        and isinstance(entry.get(_PROGRESS, 0), int)
    )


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
        if not all(map(_is_whole, entries)):
            raise ValueError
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


def _excess(budget: Budget, entry: Entry, others: list[Entry]) -> str | None:
    """Why an entry does not fit beside the others, if it does not."""
    new, earlier = to_charge(entry), {to_charge(other): other for other in others}
    spent = Accounts([*earlier, new], budget.unit).excess(new, budget.epsilon, budget.delta)
    if spent is None:
        return None
    charged = [c for c in (*earlier, new) if c.moved_from < spent.stop and spent.start < c.stop]
    names = listing(
        f"{earlier[c]['name']} from {earlier[c]['start']}" for c in charged if c is not new
    )
    per = "" if spent.unit == "release" else f" per {spent.unit}"
    sentences = [
        f"epsilon to {spent.epsilon:.4g} at delta {budget.delta:g}{per}, over the budget of "
        f"{budget.epsilon:g}, in the {spent.unit if per else 'time'} from "
        f"{format_instant(spent.start, new.timezone)}.",
        f"Other releases that are charged for that time: {names or 'none'}.",
    ]
    if not budget.unit and len({charge.unit for charge in charged}) > 1:
        sentences.append(
            "They have different units, and the budget holds for each, unless privacy.budget.unit "
            "names one."
        )
    if later := [charge for charge in charged if charge.start >= spent.stop]:
        sentences.append(
            "A release with input.cumulative or input.changes is charged for all time before its "
            "start too."
        )
        if any("looks_back" not in earlier.get(charge, entry) for charge in later):
            sentences.append(
                "So is an older entry that does not say whether it had either. If it had neither, "
                'add "looks_back": false to it.'
            )
    return " ".join(sentences)


def _is_paid_for(new: Charge, old: Charge) -> bool:
    """Whether a release asks for nothing beyond its earlier entry. Under one id the filter stays
    the same, so what is derived from the filter may only be known better."""
    return (
        old.start <= new.start
        and new.stop <= old.stop
        and new.unit == old.unit
        and (new.unit == "release" or new.timezone == old.timezone)
        and new.spend.shift <= old.spend.shift * (1 + 1e-6)
        and (new.spend.rate is None) == (old.spend.rate is None)
        and new.enforced <= old.enforced
        and new.looks_back <= old.looks_back
    )


def _admitted(budget: Budget, entry: Entry, before: list[Entry]) -> list[Entry] | None:
    """The entries with this one, or None if it is already there. Refuses what does not fit."""
    own = _find(entry["release_id"], before)
    entry = entry | {key: own[key] for key in ("recorded", _PROGRESS) if key in own}
    if entry == own:
        return None
    _require_one_name(budget.ledger)
    if excess := _excess(budget, entry, [old for old in before if old is not own]):
        if not (own and _is_paid_for(to_charge(entry), to_charge(own))):
            raise BeamDpError(
                f"{budget.ledger}: this release would bring {excess} Lower privacy.epsilon, choose "
                "another time range, or reuse a saved signal with `beam-dp apply`, which costs "
                "nothing."
            )
        _LOG.warning(
            "%s: this release goes on, as it is already in the ledger. But it brings %s",
            budget.ledger,
            excess,
        )
    return [entry if old is own else old for old in before] if own else [*before, entry]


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
                _LOG.warning(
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
