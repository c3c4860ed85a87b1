"""Drafts a commented spec from the first rows of a log."""

import datetime as dt
import json
import logging
import re
from typing import Any

from beam_dp.errors import BeamDpError, listing, printable
from beam_dp.logs import reading
from beam_dp.logs.draft import identities
from beam_dp.logs.draft.roles import Roles
from beam_dp.logs.draft.times import Table, find_time
from beam_dp.logs.format import Sample
from beam_dp.logs.values import as_text
from beam_dp.spec.clock import DAY, HOUR, MINUTE, format_duration, format_instant
from beam_dp.storage.local import Storage

_SENSORS = 30
_TEMPLATE = """\
# A draft, made from a sample. Everything in a spec is published with the release, so the zones,
# the sensors and the time range must be public knowledge. Take them from your floor plan and your
# calendar: a list drawn from private data shows which sensors fired and when.
name: my-release
time:
  period: {period}
  start: {start}  # inclusive; CHECK: from the sample
  end: {end}  # exclusive; CHECK: a guess
  timezone: UTC  # CHECK: of start, end, days, and times with no offset
input:
{source}
{zones}
privacy:
  epsilon: 1.0  # lower is more private and noisier
  delta: 1e-6
  unit: day  # epsilon protects all that one person does in a day
  noise: auto
{bounds}
outputs:
  total:
    zones: all  # a list, or `each` for one output per zone
    filter: {filter}
mechanism:
  type: adaptive
"""
_NO_ZONES = """\
# CHECK: the zones are left out, because {doubt}.
# Check input.sensor, and never list people. Write this file from your floor plan, or list the
# zones here, as in {{lobby: [sensor1, sensor2]}}.
zones: list-your-zones-in-this-file.csv  # CHECK: with the columns sensor and zone"""
_OR_A_FILE = "# Or `zones: zones.csv`, a file with the columns sensor and zone."
_WITHHELD = "FILL_IN"
_ALLOWANCE = "  allowance: 6  # CHECK: the events that one person may add; `beam-dp tune` finds it"
_BOUNDS = """\
  events_per_visit: 1  # CHECK: the most events from one person in one zone and period
  visits_per_zone: 1  # CHECK: the most periods of a day in which one person is in a zone"""


def _yaml(value: Any) -> str:
    """YAML reads JSON's strings, except for its escapes of surrogate pairs."""
    if isinstance(value, dict):
        return (
            "{" + ", ".join(f"{_yaml(key)}: {_yaml(inner)}" for key, inner in value.items()) + "}"
        )
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    if isinstance(value, str) and re.fullmatch(r"\w[\w.]*", value) and value.lower() != "null":
        return value
    return printable(json.dumps(value, ensure_ascii=False))


def _valid(value: Any) -> str:
    return as_text(value).encode("utf-8", "backslashreplace").decode()


def _zone_name(sensor: str, number: int) -> str:
    """A key in YAML must be short, and a zone's name ends up in the names of outputs."""
    return f"zone_{sensor}" if len(sensor) <= 60 and sensor.isprintable() else f"zone{number}"


def _period(step: int | None) -> tuple[str, str]:
    """A period as long as the rows of a count table are, and a filter that suits it."""
    for name, days in (("month", 27), ("week", 6), ("day", 0.9)):
        if (step or 0) > days * DAY:
            return name, "{type: count}"
    step = step or 3 * MINUTE
    window = "1h" if step < HOUR and not HOUR % step else 3
    return format_duration(step), f"{{type: moving_sum, window: {window}}}"


def _zones(roles: Roles) -> str:
    if roles.doubt:
        return _NO_ZONES.format(doubt=roles.doubt)
    sensors = roles.sensors
    more = f", {_SENSORS} of {len(sensors)}" if len(sensors) > _SENSORS else ""
    listed = (
        f"  {_yaml(_zone_name(sensor, number))}: {_yaml([sensor])}"
        for number, sensor in enumerate(sensors[:_SENSORS], 1)
    )
    return "\n".join([_OR_A_FILE, f"zones:  # CHECK: sensors seen in the sample{more}", *listed])


def _public(value: Any) -> Any:
    """Columns, keys and sheets can be named after people too."""
    if isinstance(value, dict):
        return {_public(key): inner for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_public, value))
    return _WITHHELD if isinstance(value, str) and identities.identifier(value) else value


def _line(key: str, value: Any, note: str, sample: Sample) -> str:
    is_private = key in ("sheet", "table") and identities.may_be_a_persons(value, sample.has_twins)
    if (shown := _WITHHELD if is_private else _public(value)) != value:
        note = "CHECK: its name is left out, as it may be a person's"
    return f"  {key}: {_yaml(shown)}" + f"  # {note}" * bool(note)


def _table(sample: Sample) -> Table:
    return {
        _valid(name): [_valid(row[i]) if i < len(row) else "" for row in sample.rows]
        for i, name in enumerate(sample.names)
        if _valid(name)
    }


def draft_spec(path: str, storage: Storage) -> str:
    """Of the sample's cells it shows the first date, the names of states, and sure places."""
    path, sample = reading.sample(path, storage)
    if not ((table := _table(sample)) and sample.rows):
        raise BeamDpError(f"{path}: found no rows with columns. Give a sample of the log.")
    log = logging.getLogger("beam_dp")
    log.info("Columns found: %s", listing(table, 40))
    time = find_time(table)
    roles = Roles(table, time, path)
    if not roles.sensors:
        raise BeamDpError(f"{path}: found no sensor in its first rows. Give a longer sample.")
    if roles.doubt:
        log.warning("The draft has no zones, because %s. List them yourself.", roles.doubt)
    why = {"columns": "CHECK: the file has no header"}
    lines = {
        key: (value, why.get(key, "CHECK: there are others")) for key, value in sample.keys.items()
    }
    lines |= time.lines | roles.lines
    source = [_line(key, value, note, sample) for key, (value, note) in lines.items()]
    if not {"person", "wide", "cumulative", "changes"} & lines.keys():
        source.append(
            "  # person: badge  # a column of ids, with which the job enforces the bounds"
        )
    known = time.times[time.readable]
    start = (
        dt.date.fromisoformat(format_instant(known.min())[:10]) if len(known) else dt.date.today()
    )
    period, filter_ = _period(roles.step)
    return _TEMPLATE.format(
        period=period,
        start=start,
        end=start + dt.timedelta(days=364 if period in ("week", "month") else 28),
        source="\n".join(source),
        zones=_zones(roles),
        bounds=_ALLOWANCE if "person" in lines else _BOUNDS,
        filter=filter_,
    )
