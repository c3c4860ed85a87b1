"""Checks a document against what a spec may say, and builds the `Spec`."""

import dataclasses
import zoneinfo
from pathlib import Path
from typing import Any

from beam_dp.errors import suggest
from beam_dp.spec import clock, limits, outputs, privacy, types
from beam_dp.spec.document import Node
from beam_dp.spec.fields import parse_length
from beam_dp.spec.filters import whole_periods
from beam_dp.spec.outages import parse_outages
from beam_dp.spec.source import parse_input
from beam_dp.spec.zones import parse_zones

# section: (required keys, optional keys)
KEYS = {
    "": (("time", "zones", "privacy", "outputs"), ("name", "input", "mechanism", "outages")),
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
    spec = types.Spec(
        name=fields["name"].text() if "name" in fields else "release",
        time=time,
        input=source,
        zones=zones,
        privacy=privacy.parse_privacy(fields["privacy"], time, source, numbers, folder),
        outputs=outputs.parse_outputs(fields["outputs"], time, numbers, bool(source.value)),
        mechanism=_mechanism(fields.get("mechanism"), time),
        outages=parse_outages(fields["outages"], zones, time.timezone, folder)
        if "outages" in fields
        else None,
    )
    spec = spec.measured_by(outputs.grain(spec.outputs, time))
    if fault := outputs.misfit(spec):
        raise fields["outputs"].error(fault)
    return spec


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
    length, period = fields["period"].text() if "period" in fields else "", 3 * clock.MINUTE
    if length:
        period = clock.CALENDAR.get(length) or parse_length(fields["period"], None, 1000)
    time = clock.Clock(
        period=period,
        start=_instant(fields["start"], timezone),
        end=_instant(fields["end"], timezone) if "end" in fields else None,
        timezone=timezone,
        lateness=parse_length(fields["lateness"], period) if "lateness" in fields else 0,
        horizon=parse_length(fields["horizon"], period, period) if "horizon" in fields else None,
        calendar=length if length in clock.CALENDAR else None,
    )
    if time.calendar and time.horizon and fields["horizon"].text().isdecimal():
        time = dataclasses.replace(time, horizon=time.start_of(time.horizon // period) - time.start)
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


def _mechanism(node: Node | None, time: clock.Clock) -> types.MechanismSettings:
    choices = {"type": types.MECHANISMS, **types.MECHANISM_CHOICES}
    values: dict[str, Any] = {}
    for key, item in (node.fields(*KEYS["mechanism"]) if node else {}).items():
        if key == "delay":
            values[key] = whole_periods(item, time.period, 0, limits.DELAY)
        else:
            values[key] = item.choice(choices[key])
    return types.MechanismSettings(**values)
