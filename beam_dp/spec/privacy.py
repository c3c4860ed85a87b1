"""The `privacy` section."""

import os
from pathlib import Path
from typing import Any

from beam_dp.errors import listing
from beam_dp.spec import limits, types
from beam_dp.spec.clock import Clock
from beam_dp.spec.document import Node
from beam_dp.spec.fields import parse_length, zone_number

KEYS = (
    ("epsilon", "delta"),
    (*types.BOUNDS, "allowance", *types.PRIVACY_CHOICES, "expected_kept", "value_range", "budget"),
)
BUDGET_KEYS = (("epsilon", "delta", "ledger"), ("unit",))


def parse_privacy(
    node: Node, time: Clock, source: types.Input, zones: dict[str, int], folder: Path
) -> types.Privacy:
    fields = node.fields(*KEYS)
    values: dict[str, Any] = {
        key: fields[key].choice(choices)
        for key, choices in types.PRIVACY_CHOICES.items()
        if key in fields
    }
    epsilon, delta = _epsilon_delta(fields)
    if not delta:
        if values.get("noise") == "gaussian":
            raise fields["delta"].error(
                "Gaussian noise needs a delta above 0. Use 1e-6 or less, or noise: laplace."
            )
        values["noise"] = "laplace"
    for key in ("allowance", "expected_kept"):
        if key in fields and not source.person:
            raise fields[key].error(
                "it needs input.person, to tell whose events to drop. Add that."
            )
    if "allowance" in fields:
        values |= _allowance(fields, len(zones))
    elif "events_per_visit" in fields:
        values |= _bounds(fields, time, zones)
    else:
        raise node.error(
            "the key 'events_per_visit' is missing. Add it, or with input.person an 'allowance'."
        )
    if "expected_kept" in fields:
        values["expected_kept"] = fields["expected_kept"].number(0.001, 1)
    if bool(source.value) != ("value_range" in fields):
        raise node.error(
            "input.value and privacy.value_range go together. Give both, such as value_range: "
            "[0, 200]. Values are clamped to it, and a wider range needs more noise."
        )
    if source.value:
        ends = values["value_range"] = tuple(end.number() for end in fields["value_range"].items())
        if len(ends) != 2 or ends[1] - ends[0] < 1e-9 * max(1, *map(abs, ends)):
            raise fields["value_range"].error("expected the least value and then a larger one.")
    if "budget" in fields:
        values["budget"] = _budget(fields["budget"], folder)
    return types.Privacy(epsilon, delta, **values)


def _epsilon_delta(fields: dict[str, Node]) -> tuple[float, float]:
    delta = fields["delta"]
    return fields["epsilon"].number(1e-4, 1e9), delta.number() and delta.number(1e-30, 0.5)


def _allowance(fields: dict[str, Node], zones: int) -> dict[str, Any]:
    for key in types.BOUNDS:
        if key in fields:
            raise fields[key].error("privacy.allowance stands in place of this. Keep one.")
    allowance = fields["allowance"].number(1, limits.ALLOWANCE)
    return {
        "allowance": int(allowance) if allowance.is_integer() else allowance,
        "events_per_visit": (1,) * zones,
        "zones_per_person": 1,
    }


def _bounds(fields: dict[str, Node], time: Clock, zones: dict[str, int]) -> dict[str, Any]:
    per_visit = fields["events_per_visit"]
    if per_visit.is_mapping:
        given = {
            zone_number(zone, item, zones): item.integer(1, 10**6)
            for zone, item in per_visit.entries().items()
        }
        if missing := [zone for zone, number in zones.items() if number not in given]:
            raise per_visit.error(f"no number for {listing(missing)}. Give one for every zone.")
        events = tuple(given[number] for number in range(len(zones)))
    else:
        events = (per_visit.integer(1, 10**6),) * len(zones)
    values: dict[str, Any] = {"events_per_visit": events}
    if "visits_per_zone" in fields:
        values["visits_per_zone"] = fields["visits_per_zone"].integer(1, limits.VISITS)
    if "min_gap" in fields:
        # Two instants this far apart fall in periods at least the rounded-down number apart.
        values["min_gap"] = max(parse_length(fields["min_gap"], time.period) // time.period, 1)
    if "zones_per_person" in fields and fields["zones_per_person"].text() != "all":
        values["zones_per_person"] = fields["zones_per_person"].integer(1, limits.ZONES)
    return values


def _budget(node: Node, folder: Path) -> types.Budget:
    fields = node.fields(*BUDGET_KEYS)
    ledger = fields["ledger"].text()
    if "://" not in ledger:
        ledger = str((folder / os.path.expanduser(ledger)).absolute())
    unit = fields["unit"].choice(types.PRIVACY_CHOICES["unit"]) if "unit" in fields else None
    return types.Budget(*_epsilon_delta(fields), ledger, unit)
