"""Guesses where a sample keeps its times, and how they are written."""

import dataclasses
import re
from typing import Any

import numpy as np
import pyarrow as pa

from beam_dp.logs import timestamps
from beam_dp.spec.clock import DAY

Table = dict[str, list[str]]
Lines = dict[str, tuple[Any, str]]  # a key of `input`, its value, and a remark

_TIME_NAME = re.compile(r"time|dat[eu]|zeit|stamp|seen|start|\bts\b|day|jour|_at$", re.IGNORECASE)
_LATER_NAME = re.compile(r"end|stop|until|updated|modified|inserted|received", re.IGNORECASE)
_HOUR_NAME = re.compile(r"hour|\bhr\b|time|heure|stunde|zeit|hora|uur", re.IGNORECASE)
_CLOCK = re.compile(r"(1899-12-3. )?\d\d?(:\d\d.*| ?[AP]M.*| ?[-–] ?\d\d?)", re.IGNORECASE)
_MOSTLY = 0.7


@dataclasses.dataclass(frozen=True)
class Time:
    columns: list[str]
    times: np.ndarray
    lines: Lines

    @property
    def readable(self) -> np.ndarray:
        return self.times != timestamps.BAD


def _parse(table: Table, columns: list[str], formats: list[str]) -> np.ndarray:
    return timestamps.parse_times(
        [pa.array(table[name], pa.string()) for name in columns], formats, "UTC"
    )


def _formats(table: Table, columns: list[str]) -> list[list[str]]:
    """What might read these columns, the likeliest first."""
    texts = [" ".join(parts) for parts in zip(*(table[name] for name in columns)) if all(parts)]
    if not texts:
        return []
    typical = texts[len(texts) // 2]
    if re.fullmatch(r"\d{9,19}([.,]\d*)?", typical, re.ASCII):
        unit = timestamps.likely_unix_unit(float(typical.replace(",", ".")))
        return [[unit]] if unit else []
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?( 0.*)?", typical) and _TIME_NAME.search(columns[0]):
        return [["excel"]]
    typical = re.sub(r"(:\d\d) ?[-–].*| 0?0:00:00(?= )| 12:00:00 AM(?= )", r"\1", typical)
    return [[], *([each] for each in re.findall(r"'(%.*?)'", timestamps.advice(typical, ())))]


def _read(table: Table, columns: list[str]) -> Time | None:
    filled = sum(map(bool, table[columns[0]]))
    tried = [(formats, _parse(table, columns, formats)) for formats in _formats(table, columns)]
    scores = [int((times != timestamps.BAD).sum()) for _, times in tried]
    if max(scores, default=0) < max(_MOSTLY * filled, 1):
        return None
    formats, times = tried[int(np.argmax(scores))]
    lines: Lines = {"time": (columns if len(columns) > 1 else columns[0], "")}
    if formats:
        is_open = scores.count(max(scores)) > 1
        note = "CHECK: the sample does not show whether the day or the month is first" * is_open
        lines["time_format"] = formats[0], note
    return Time(columns, times, lines)


def _is_clock(name: str, cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    hours = [
        _HOUR_NAME.search(name) and cell.isdecimal() and len(cell) < 3 and int(cell) <= 24
        for cell in filled
    ]
    return sum(bool(h or _CLOCK.fullmatch(c)) for h, c in zip(hours, filled)) > _MOSTLY * len(
        filled
    )


def _by_parts(table: Table) -> Time | None:
    """For columns named year, month, day and perhaps hour and minute."""
    names, letters = (
        {name.lower(): name for name in table},
        {"year": "Y", "month": "m", "day": "d", "hour": "H", "minute": "M"},
    )
    if not {"year", "month", "day"} <= names.keys():
        return None
    columns, pattern = (
        [names[p] for p in letters if p in names],
        " ".join(f"%{c}" for p, c in letters.items() if p in names),
    )
    if not all(cell.isdecimal() for cell in table[names["month"]][:9]):
        pattern = pattern.replace("%m", "%b")
    return Time(
        columns,
        _parse(table, columns, [pattern]),
        {"time": (columns, ""), "time_format": (pattern, "")},
    )


def find_time(table: Table) -> Time:
    found = [time for name in table if (time := _read(table, [name]))]
    # Numbers are times only under a name that says so, or where nothing else is.
    found = [
        t
        for t in found
        if _TIME_NAME.search(t.columns[0]) or not table[t.columns[0]][0].isdecimal()
    ] or found
    names = [time.columns[0] for time in found]
    if len(found) == len(table) > 1 and not any(map(_TIME_NAME.search, names)):
        formats = {key: line for key, line in found[0].lines.items() if key != "time"}
        return Time(
            [], found[0].times, formats | {"wide": ("times", "CHECK: each cell is an event's time")}
        )
    if not found:
        first = next((name for name in table if _TIME_NAME.search(name)), next(iter(table)))
        advice = f"CHECK: {timestamps.advice(table[first][0], ())}"
        return _by_parts(table) or Time(
            [first], _parse(table, [first], []), {"time": (first, advice)}
        )
    best = max(found, key=lambda t: (not _LATER_NAME.search(t.columns[0]), len(np.unique(t.times))))
    rivals = [name for name in names if name != best.columns[0]]
    if not (best.times[best.readable] % DAY).any():
        clocks = [name for name in table if name not in names and _is_clock(name, table[name])]
        clocks.sort(key=lambda name: bool(_LATER_NAME.search(name)))
        if clocks:
            note = "CHECK: another column holds a time of day that could not be read"
            best = _read(table, [*best.columns, clocks[0]]) or _noted(best, note)
            rivals += clocks[1:]
    return (
        _noted(best, "CHECK: other columns hold times too")
        if rivals and not best.lines["time"][1]
        else best
    )


def _noted(time: Time, note: str) -> Time:
    return dataclasses.replace(time, lines=time.lines | {"time": (time.lines["time"][0], note)})
