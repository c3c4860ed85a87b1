"""Drafts a commented spec from the first rows of a log."""

import datetime as dt
import json
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from beam_dp.errors import BeamDpError, listing, printable
from beam_dp.logs import cells, parquet, reading, timestamps
from beam_dp.logs.text import fields, guess, lines
from beam_dp.logs.text.chunks import TextFile
from beam_dp.logs.values import as_text
from beam_dp.spec.clock import format_instant
from beam_dp.storage.local import Storage

_ROWS = 5000
_SENSORS = 30
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}")
_CLOCK = re.compile(r"\d\d?:\d\d\S*( ?[AP]M)?", re.IGNORECASE)
_SENSOR_WORDS = ("sensor", "detector", "counter", "device", "station", "site", "location")

_TEMPLATE = """\
# A draft, made from a sample. Everything in a spec is published with the release, so the zones,
# the sensors and the time range must be public knowledge. Take them from your floor plan and your
# calendar: a list drawn from private data shows which sensors fired and when.
# Columns found: {columns}
name: my-release
time:
  period: 3min
  start: {start}  # inclusive; CHECK: from the sample
  end: {end}  # exclusive; CHECK: a guess
  timezone: UTC  # CHECK: of start, end, and times with no offset
input:
{source}
  # person: badge  # a column that lets the job enforce the bounds under privacy
  # where: {{state: [ON]}}  # keep only these rows
# Or `zones: zones.csv`, a file with the columns sensor and zone.
zones:  # CHECK: sensors seen in the sample{more}
{zones}
privacy:
  epsilon: 1.0  # lower is more private and noisier
  delta: 1e-6
  events_per_visit: 1  # CHECK: the most events from one person in one zone and period
  visits_per_zone: 1  # CHECK: the most periods in which one person is in a zone
outputs:
  total_last_hour:
    zones: all  # a list, or `each` for one output per zone
    filter: {{type: moving_sum, window: 1h}}
"""


def _quoted(names: Iterable[str]) -> str:
    """YAML reads JSON's strings, except for its escapes of surrogate pairs."""
    return ", ".join(
        name
        if re.fullmatch(r"\w[\w.]*", name) and name.lower() != "null"
        else printable(json.dumps(name, ensure_ascii=False))
        for name in names
    )


def _sample(path: str, storage: Storage) -> tuple[dict[str, list[str]], bool]:
    """The first rows as text by column, and whether the file names its columns."""
    if reading.format_of(path, storage) is parquet.FORMAT:
        with parquet.open_parquet(path, storage) as file:
            batch = next(file.iter_batches(_ROWS), None)
        names = batch.schema.names if batch else []
        columns = [cells.to_objects(column) for column in batch.columns] if batch else []
        found = [dict(zip(names, row)) | parquet.partition_values(path) for row in zip(*columns)]
    elif not (found := lines.first_objects(head := TextFile(path, storage).head(), _ROWS)):
        layout = guess.guess_layout(head)
        headed = not any(
            _DATE.match(name) or re.fullmatch(r"\d{9,}", name) for name in layout.names
        )
        names = layout.names if headed else [f"column{i + 1}" for i in range(len(layout.names))]
        below = fields.split_lines(head)[layout.line - (not headed) :][:_ROWS]
        split = (fields.split_fields(line, layout.delimiter) for line in below)
        rows = [row for row, unclosed in split if len(row) == len(names) and not unclosed]
        return {name: [row[i].strip() for row in rows] for i, name in enumerate(names)}, headed
    return {
        name: [as_text(row.get(name)) for row in found] for name in (found[0] if found else ())
    }, True


def _valid(text: str) -> str:
    return text.encode("utf-8", "backslashreplace").decode()


def _times(columns: list[list[str]], time_format: str | None) -> np.ndarray:
    times = timestamps.parse_times([pa.array(column) for column in columns], time_format, "UTC")
    return times[times != timestamps.BAD]


def _time_columns(sample: dict[str, list[str]]) -> tuple[list[str], str | None]:
    names = list(sample)
    for name, after in zip(names, [*names[1:], None]):
        first = sample[name][0]
        if after and _DATE.fullmatch(first) and _CLOCK.fullmatch(sample[after][0]):
            return [name, after], None
        if _DATE.match(first) or (not first.isdigit() and len(_times([[first]], None))):
            return [name], None
        if re.fullmatch(r"\d{9,19}(\.\d*)?", first) and (
            unit := timestamps.likely_unix_unit(float(first))
        ):
            return [name], unit
    return names[:1], None


def _zone_name(sensor: str, number: int) -> str:
    """A key in YAML must be short, and a zone's name ends up in the names of outputs."""
    return f"zone_{sensor}" if len(sensor) <= 60 and sensor.isprintable() else f"zone{number}"


def draft_spec(path: str, storage: Storage) -> str:
    sample, headed = _sample(path, storage)
    sample = {_valid(n): list(map(_valid, values)) for n, values in sample.items() if n.strip()}
    if len(sample) < 2 or not all(sample.values()):
        raise BeamDpError(
            f"{path}: found no rows with two or more columns. Give a sample of the log."
        )
    time, time_format = _time_columns(sample)
    others = [name for name in sample if name not in time] or time
    named = [name for word in _SENSOR_WORDS for name in others if word in name.lower()]
    counts = [name for name in others if name.lower() in ("count", "n", "counts", "events")]
    numeric = all(re.fullmatch(r"[\d.,]*", value) for name in others for value in sample[name])
    wide = (
        headed
        and numeric
        and len(others) > 1
        and not counts
        and not (named and len(set(named)) < len(others))
    )

    source = [] if headed else [f"columns: [{_quoted(sample)}]  # the file has no header"]
    source.append(f"time: [{_quoted(time)}]" if len(time) > 1 else f"time: {_quoted(time)}")
    times = _times([sample[name] for name in time], time_format)
    if time_format:
        source.append(f"time_format: {time_format}")
    elif not len(times):
        written = " ".join(sample[name][0] for name in time)
        source.append(f"# CHECK time_format. {timestamps.advice(written, None)}.")
    if wide:
        source.append("wide: true  # CHECK: one count column per sensor")
        sensors = others
    else:
        sensor = (named or [name for name in others if name not in counts] or others)[0]
        source.append(f"sensor: {_quoted([sensor])}  # CHECK")
        source += [f"count: {_quoted(counts[:1])}"] if counts else []
        sensors = sorted(set(map(as_text, sample[sensor])) - {""})
    if not sensors:
        raise BeamDpError(f"{path}: found no sensor in its first rows. Give a longer sample.")
    start = (
        dt.date.fromisoformat(format_instant(times.min())[:10]) if len(times) else dt.date.today()
    )
    return _TEMPLATE.format(
        columns=printable(listing(sample, 40)),
        start=start,
        end=start + dt.timedelta(days=28),
        source="\n".join(f"  {line}" for line in source),
        more=f", {_SENSORS} of {len(sensors)}" if len(sensors) > _SENSORS else "",
        zones="\n".join(
            f"  {_quoted([_zone_name(sensor, number)])}: [{_quoted([sensor])}]"
            for number, sensor in enumerate(sensors[:_SENSORS], 1)
        ),
    )
