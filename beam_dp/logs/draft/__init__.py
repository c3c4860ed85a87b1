"""Drafts a commented spec from the first rows of a log."""

import datetime as dt
import json
import re
from typing import Any

from beam_dp.errors import BeamDpError, listing, printable
from beam_dp.logs import reading
from beam_dp.logs.draft.roles import Roles
from beam_dp.logs.draft.times import find_time
from beam_dp.logs.values import as_text
from beam_dp.spec.clock import DAY, HOUR, MINUTE, format_duration, format_instant
from beam_dp.storage.local import Storage

_SENSORS = 30
_TEMPLATE = """\
# A draft, made from a sample. Everything in a spec is published with the release, so the zones,
# the sensors and the time range must be public knowledge. Take them from your floor plan and your
# calendar: a list drawn from private data shows which sensors fired and when.
# Columns found: {columns}
name: my-release
time:
  period: {period}
  start: {start}  # inclusive; CHECK: from the sample
  end: {end}  # exclusive; CHECK: a guess
  timezone: UTC  # CHECK: of start, end, days, and times with no offset
input:
{source}
# Or `zones: zones.csv`, a file with the columns sensor and zone.
zones:  # CHECK: sensors seen in the sample{more}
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


def draft_spec(path: str, storage: Storage) -> str:
    path, sample = reading.sample(path, storage)
    table = {
        _valid(name): [_valid(row[i]) if i < len(row) else "" for row in sample.rows]
        for i, name in enumerate(sample.names)
        if _valid(name)
    }
    if not (table and sample.rows):
        raise BeamDpError(f"{path}: found no rows with columns. Give a sample of the log.")
    time = find_time(table)
    roles = Roles(table, time, path)
    if not (sensors := roles.sensors):
        raise BeamDpError(f"{path}: found no sensor in its first rows. Give a longer sample.")
    why = {"columns": "CHECK: the file has no header"}
    lines = {
        key: (value, why.get(key, "CHECK: there are others")) for key, value in sample.keys.items()
    }
    lines |= time.lines | roles.lines
    source = [
        f"  {key}: {_yaml(value)}" + f"  # {note}" * bool(note)
        for key, (value, note) in lines.items()
    ]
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
        columns=printable(listing(table, 40)),
        period=period,
        start=start,
        end=start + dt.timedelta(days=364 if period in ("week", "month") else 28),
        source="\n".join(source),
        more=f", {_SENSORS} of {len(sensors)}" if len(sensors) > _SENSORS else "",
        zones="\n".join(
            f"  {_yaml(_zone_name(sensor, number))}: {_yaml([sensor])}"
            for number, sensor in enumerate(sensors[:_SENSORS], 1)
        ),
        bounds=_ALLOWANCE if "person" in lines else _BOUNDS,
        filter=filter_,
    )
