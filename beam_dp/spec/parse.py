"""Checks a document against what a spec may say, and builds the `Spec`."""

import zoneinfo
from pathlib import Path
from typing import Any

from beam_dp.errors import suggest
from beam_dp.spec import clock, limits, privacy, types
from beam_dp.spec.document import Node
from beam_dp.spec.fields import parse_length, zone_number
from beam_dp.spec.filters import parse_filter, whole_periods
from beam_dp.spec.source import parse_input
from beam_dp.spec.zones import parse_zones

# section: (required keys, optional keys)
KEYS = {
    "": (("time", "zones", "privacy", "outputs"), ("name", "input", "mechanism")),
    "time": (("start",), ("period", "end", "timezone", "lateness", "horizon")),
    "input": ((), tuple(types.Input.__dataclass_fields__)),
    "privacy": privacy.KEYS,
    "mechanism": ((), tuple(types.MechanismSettings.__dataclass_fields__)),
}


def parse_spec(root: Node, folder: Path) -> types.Spec:
    fields = root.fields(*KEYS[""])
    time = _time(fields["time"])
    zones = parse_zones(fields["zones"], folder)
    numbers = {zone: number for number, zone in enumerate(zones)}
    source = parse_input(fields["input"], time) if "input" in fields else types.Input()
    return types.Spec(
        name=fields["name"].text() if "name" in fields else "release",
        time=time,
        input=source,
        zones=zones,
        privacy=privacy.parse_privacy(fields["privacy"], time, source, numbers, folder),
        outputs=_outputs(fields["outputs"], time, numbers),
        mechanism=_mechanism(fields.get("mechanism"), time),
    )


def _instant(node: Node, timezone: str) -> int:
    text = node.text()
    with node.blamed():
        return clock.parse_instant(text, timezone)


def _time(node: Node) -> clock.Clock:
    fields = node.fields(*KEYS["time"])
    timezone = fields["timezone"].text() if "timezone" in fields else "UTC"
    try:
        zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        hint = suggest(timezone, sorted(zoneinfo.available_timezones()))
        raise fields["timezone"].error(f"unknown time zone {timezone[:40]!r}. {hint}") from None
    period = parse_length(fields["period"], None, 1000) if "period" in fields else 3 * clock.MINUTE
    time = clock.Clock(
        period=period,
        start=_instant(fields["start"], timezone),
        end=_instant(fields["end"], timezone) if "end" in fields else None,
        timezone=timezone,
        lateness=parse_length(fields["lateness"], period) if "lateness" in fields else 0,
        horizon=parse_length(fields["horizon"], period, period) if "horizon" in fields else None,
    )
    if time.end is not None and time.horizon is not None:
        raise fields["horizon"].error("time.end already says when the release ends. Keep one.")
    if time.end is not None and time.end <= time.start:
        raise fields["end"].error("the end is not after the start. It is exclusive: move it later.")
    if (time.periods or 0) > limits.PERIODS:
        raise node.error(
            f"the range has {time.periods:,} periods, and the limit is {limits.PERIODS:,}. "
            "Use a longer period or a shorter range."
        )
    return time


def _weights(node: Node, zones: dict[str, int]) -> dict[int, float]:
    if node.is_text and node.text() in ("all", "each"):
        return dict.fromkeys(zones.values(), 1.0)
    if node.is_mapping:
        pairs = [(zone, item, item.number()) for zone, item in node.entries().items()]
    else:
        pairs = [(item.text(), item, 1.0) for item in node.items()]
    weights = {zone_number(zone, item, zones): weight for zone, item, weight in pairs}
    if len(weights) < len(pairs):
        raise node.error("a zone is listed twice. To count it double, write {zone: 2}.")
    weights = {zone: weight for zone, weight in sorted(weights.items()) if abs(weight) > 1e-30}
    if not weights:
        raise node.error("every weight is zero. Give at least one zone a weight.")
    return weights


def _term(fields: dict[str, Node], time: clock.Clock, zones: dict[str, int]) -> types.Term:
    weights = _weights(fields["zones"], zones)
    term_filter = parse_filter(fields["filter"], time.period)
    if term_filter.type == "running_total":
        if time.periods is None:
            raise fields["filter"].error(
                "a running total's noise depends on how long it runs. Add time.end, or "
                "time.horizon such as 365d."
            )
        if time.periods > limits.TOTAL_HORIZON:
            raise fields["filter"].error(
                f"a running total can span {limits.TOTAL_HORIZON:,} periods, not "
                f"{time.periods:,}. Use a longer period or a shorter range."
            )
    return types.Term(tuple(weights), tuple(weights.values()), term_filter)


def _expand(name: str, node: Node, time: clock.Clock, zones: dict[str, int]) -> list[types.Output]:
    """The output that an entry describes, or with `zones: each` one for every zone."""
    single = node.is_mapping and "terms" not in node.entries()
    fields = {"terms": node}
    if node.is_mapping or node.is_text:
        fields = node.fields(("zones", "filter") if single else ("terms",), ("non_negative",))
    non_negative = "non_negative" in fields and fields["non_negative"].flag()
    parts = [fields] if single else [n.fields(("zones", "filter")) for n in fields["terms"].items()]
    if len(parts) * len(zones) > limits.ZONE_USES * 10:
        raise node.error(f"{len(parts):,} terms are too many for so many zones. Merge some.")
    terms = tuple(_term(part, time, zones) for part in parts)
    each = [part["zones"].raw.value == "each" for part in parts]
    if not any(each):
        return [types.Output(name, terms, non_negative)]
    if not all(each):
        raise node.error("only some terms say `zones: each`. Use it in all of them or in none.")
    return [
        types.Output(
            name.replace("{zone}", zone) if "{zone}" in name else f"{name}_{zone}",
            tuple(types.Term((number,), (1.0,), term.filter) for term in terms),
            non_negative,
        )
        for zone, number in zones.items()
    ]


def _outputs(node: Node, time: clock.Clock, zones: dict[str, int]) -> tuple[types.Output, ...]:
    outputs: dict[str, types.Output] = {}
    uses = 0
    for name, item in node.entries().items():
        for output in _expand(name, item, time, zones):
            if outputs.setdefault(output.name, output) is not output:
                raise item.error(f"two outputs would be named '{output.name}'. Rename one.")
            uses += sum(len(term.zones) for term in output.terms)
        if len(outputs) > limits.OUTPUTS or uses > limits.ZONE_USES:
            raise item.error(
                f"a spec may have {limits.OUTPUTS:,} outputs that name {limits.ZONE_USES:,} zones "
                "in all. Use fewer."
            )
    return tuple(outputs.values())


def _mechanism(node: Node | None, time: clock.Clock) -> types.MechanismSettings:
    choices = {"type": types.MECHANISMS, **types.MECHANISM_CHOICES}
    values: dict[str, Any] = {}
    for key, item in (node.fields(*KEYS["mechanism"]) if node else {}).items():
        if key == "delay":
            values[key] = whole_periods(item, time.period, 0, limits.DELAY)
        else:
            values[key] = item.choice(choices[key])
    return types.MechanismSettings(**values)
