"""The parts of a spec, as frozen data that describes and does not compute."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from beam_dp.files import read_small
from beam_dp.spec import document, limits, text
from beam_dp.spec.clock import CALENDAR, Clock, format_duration, format_instant
from beam_dp.spec.filters import Filter
from beam_dp.spec.outages import Outages
from beam_dp.spec.series import SeriesTable, series_table

# Each mechanism's name in a spec, and its module under `beam_dp.mechanisms`.
MECHANISMS = {
    "zfe": "zero_forcing",
    "adaptive": "adaptive",
    "wiener": "wiener",
    "decision_feedback": "decision_feedback",
    "input_noise": "input_noise",
    "output_noise": "output_noise",
}
UNIX_UNITS = {"unix_s": 1, "unix_ms": 10**3, "unix_us": 10**6, "unix_ns": 10**9}  # per second
DELIMITERS = {"comma": ",", "tab": "\t", "semicolon": ";", "pipe": "|", "spaces": " "}
THOUSANDS = {"comma": ",", "point": "."}
FILE_NAME = "$file"  # in place of a column
STATISTICS = ("count", "sum", "mean")
NOISES = ("gaussian", "laplace")
# The first choice is the default.
PRIVACY_CHOICES = {
    "calibration": ("tight", "kappa"),
    "unit": ("release", *CALENDAR),
    "noise": (*NOISES, "auto"),
}
BOUNDS = ("events_per_visit", "visits_per_zone", "min_gap", "zones_per_person")
MECHANISM_CHOICES = {
    "prefilter": ("causal", "blended", "smoother", "zero_forcing"),
    "weighting": ("auto", "paper", "unweighted"),
    "decisions": ("auto", "hard", "soft"),
    "forward": ("wiener", "zero_forcing"),
}


@dataclasses.dataclass(frozen=True)
class Input:
    """Where a log keeps each field."""

    time: tuple[str, ...] = ("time",)
    sensor: tuple[str, ...] = ("sensor",)
    count: str | None = None
    person: str | None = None
    id: str | None = None
    ignore_zeros: bool = False
    where: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    columns: tuple[str, ...] | None = None
    time_format: tuple[str, ...] = ()
    on_bad_rows: str = "fail"
    delimiter: str | None = None
    wide: bool | str = False  # or "times"
    debounce: int | None = None
    cumulative: bool = False
    changes: bool = False
    max_count: int | None = None
    round_counts: bool = False
    thousands: str | None = None
    rename: dict[str, str] = dataclasses.field(default_factory=dict)
    sheet: tuple[str, ...] = ()
    table: str | None = None
    value: str | None = None

    @property
    def is_sequence(self) -> bool:
        """Whether what a row counts depends on its sensor's row before it."""
        return self.cumulative or self.changes

    def to_dict(self) -> dict[str, Any]:
        found: dict[str, Any] = dataclasses.asdict(self)
        found |= {"debounce": self.debounce and format_duration(self.debounce)}
        found |= {key: found[key][0] for key in ("sensor", "time_format") if len(found[key]) == 1}
        return {key: value for key, value in found.items() if value or key == "wide"}


@dataclasses.dataclass(frozen=True)
class Budget:
    """The most that all releases in one ledger may spend on the same time."""

    epsilon: float
    delta: float
    ledger: str
    unit: str | None = None  # by default, the longest unit of the releases that overlap


@dataclasses.dataclass(frozen=True)
class Privacy:
    """The guarantee, and the bounds on one person and unit under which it holds.

    With an allowance, the four bounds describe a single event, for which the filters are designed.
    """

    epsilon: float
    delta: float
    events_per_visit: tuple[int, ...]  # the paper's k, per zone
    visits_per_zone: int = 1
    min_gap: int = 1  # in periods
    zones_per_person: int | None = None
    calibration: str = "tight"
    budget: Budget | None = None
    unit: str = "release"
    allowance: float | None = None
    noise: str = "gaussian"
    expected_kept: float | None = None
    value_range: tuple[float, float] | None = None


@dataclasses.dataclass(frozen=True)
class Scale:
    """A value is kept as a whole number of steps from the middle of its range, `most` at most."""

    low: float
    high: float

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def step(self) -> float:
        """A power of ten, so that values with few decimals stay exact."""
        return float(
            10.0 ** math.ceil(math.log10((self.high - self.middle) / limits.VALUE_STEPS) - 1e-12)
        )

    @property
    def most(self) -> int:
        return round((self.high - self.middle) / self.step)

    def steps(self, values: np.ndarray) -> np.ndarray:
        steps = (np.clip(values, self.low, self.high) - self.middle) / self.step
        return np.clip(np.rint(steps), -self.most, self.most).astype(np.int64)


@dataclasses.dataclass(frozen=True)
class Term:
    """A filter applied to a weighted sum of zones, which are given by number."""

    zones: tuple[int, ...]
    weights: tuple[float, ...]
    filter: Filter


@dataclasses.dataclass(frozen=True)
class Output:
    name: str
    terms: tuple[Term, ...]
    non_negative: bool = False
    statistic: str = "count"
    hide_below: float | None = None

    @property
    def interval(self) -> str | None:
        """The length of those over which it adds up, if it does."""
        return self.terms[0].filter.interval

    @property
    def is_total(self) -> bool:
        return self.terms[0].filter.type == "total"


@dataclasses.dataclass(frozen=True)
class MechanismSettings:
    type: str | None = None
    delay: int = 0
    prefilter: str = "causal"
    weighting: str = "auto"
    decisions: str = "auto"
    forward: str = "wiener"


@dataclasses.dataclass(frozen=True)
class Spec:
    """What to publish. Make one with `from_file` or `from_dict`; its fields are internal."""

    name: str
    time: Clock
    input: Input
    zones: dict[str, tuple[str, ...]]
    privacy: Privacy
    outputs: tuple[Output, ...]
    mechanism: MechanismSettings
    outages: Outages | None = None
    # Where all outputs are totals, `time` has the longer periods in which counts are measured.
    # This is then the clock that the spec states, on which a person's visits are counted.
    finer: Clock | None = None

    @staticmethod
    def from_file(path: str | Path) -> Spec:
        """Reads a YAML spec. Paths in it are relative to its folder."""
        from beam_dp.spec.parse import parse_spec

        content = text.decode(read_small(path, "spec", limits.SPEC_BYTES), path)
        return parse_spec(document.from_yaml(content, str(path)), Path(path).parent)

    @staticmethod
    def from_dict(spec: Mapping[str, Any]) -> Spec:
        """Builds a spec from plain Python values with the keys of the YAML file."""
        from beam_dp.spec.parse import parse_spec

        return parse_spec(document.from_python(spec, "the spec"), Path())

    def to_dict(self) -> dict[str, Any]:
        """JSON values from which `from_dict` builds the same spec."""
        document = self.to_public_dict()
        if self.privacy.budget:
            document["privacy"]["budget"] = _plain(dataclasses.asdict(self.privacy.budget))
        return document

    def to_public_dict(self) -> dict[str, Any]:
        """What is published with a release: all but the budget, which names a private path."""
        clock, zones = self.stated_time, list(self.zones)
        privacy = dataclasses.asdict(self.privacy) | {"budget": None}
        events = self.privacy.events_per_visit
        privacy["events_per_visit"] = (
            dict(zip(zones, events)) if len(set(events)) > 1 else events[0]
        )
        privacy |= dict.fromkeys(BOUNDS if self.privacy.allowance else ())
        privacy |= {k: None for k in ("unit", "noise") if privacy[k] == PRIVACY_CHOICES[k][0]}
        outputs = {
            output.name: {
                "terms": [
                    {
                        "zones": {zones[z]: w for z, w in zip(term.zones, term.weights)},
                        "filter": {"type": term.filter.type, **dict(term.filter.settings)},
                    }
                    for term in output.terms
                ],
                "non_negative": output.non_negative,
                "statistic": None if output.statistic == "count" else output.statistic,
                "hide_below": output.hide_below,
            }
            for output in self.outputs
        }
        time = {
            "period": clock.length,
            "start": format_instant(clock.start, clock.timezone),
            "end": None if clock.end is None else format_instant(clock.end, clock.timezone),
            "timezone": clock.timezone,
            "lateness": format_duration(clock.lateness),
            "horizon": clock.horizon and format_duration(clock.horizon),
        }
        return _plain(
            {
                "name": self.name,
                "time": time,
                "input": self.input.to_dict(),
                "zones": self.zones,
                "privacy": privacy,
                "outputs": outputs,
                "mechanism": dataclasses.asdict(self.mechanism),
                "outages": self.outages and self.outages.to_list(),
            }
        )

    @property
    def stated_time(self) -> Clock:
        return self.finer or self.time

    @property
    def delay(self) -> int:
        return 0 if self.finer else self.mechanism.delay

    @property
    def scale(self) -> Scale | None:
        return self.privacy.value_range and Scale(*self.privacy.value_range)

    @property
    def series(self) -> SeriesTable:
        return series_table(len(self.zones), self.scale.most if self.scale else None)

    def measured_by(self, length: str | None) -> Spec:
        """With periods of this length, or for None the stated ones."""
        stated = self.stated_time
        clock = stated.by(length) if length else stated
        return dataclasses.replace(self, time=clock, finer=None if clock == stated else stated)

    def with_range(self, start: int, end: int) -> Spec:
        stated = dataclasses.replace(self.stated_time, start=start, end=end, horizon=None)
        return dataclasses.replace(self, time=stated, finer=None).measured_by(self.time.length)

    def with_privacy(self, **changes: Any) -> Spec:
        return dataclasses.replace(self, privacy=dataclasses.replace(self.privacy, **changes))

    @property
    def output_names(self) -> list[str]:
        return [output.name for output in self.outputs]

    @property
    def used_zones(self) -> list[int]:
        """The zones that the outputs name."""
        return sorted({z for output in self.outputs for term in output.terms for z in term.zones})

    @property
    def sensors(self) -> list[str]:
        return [sensor for sensors in self.zones.values() for sensor in sensors]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item not in (None, {})}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
