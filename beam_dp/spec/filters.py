"""The filter types of a spec, and their impulse responses."""

import dataclasses
import math
from typing import Any

import numpy as np

from beam_dp import spectra
from beam_dp.spec import limits
from beam_dp.spec.clock import CALENDAR, format_duration, parse_duration
from beam_dp.spec.document import Node

# For each filter type: its required keys, and its optional ones.
FILTER_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "count": ((), ()),
    "moving_sum": (("window",), ("lag",)),
    "moving_average": (("window",), ("lag",)),
    "gaussian": (("window", "std"), ()),
    "exponential": (("half_life",), ()),
    "running_total": ((), ("reset",)),
    "total": (("per",), ()),
    "fir": (("taps",), ()),
    "iir": (("b", "a"), ()),
    "forecast": (("from", "to"), ("method",)),
}
FORECAST_METHODS = ("model", "armax")
_DEFAULTS = {"lag": 0, "method": "model"}
_TAIL = 1e-11  # an infinite response is cut where this fraction of its norm is left


@dataclasses.dataclass(frozen=True)
class Filter:
    """A filter of the spec, with all durations in periods."""

    type: str
    settings: tuple[tuple[str, Any], ...] = ()

    def __getitem__(self, key: str) -> Any:
        return dict(self.settings)[key]

    @property
    def interval(self) -> str | None:
        """For a total, and a running total that resets: `day`, `week`, `month` or a duration."""
        settings = dict(self.settings)
        return settings.get("per") or settings.get("reset")

    def taps(self) -> np.ndarray:
        """The impulse response. For a running total, that of its increments."""
        match self.type:
            case "count" | "running_total" | "total":
                return np.ones(1)
            case "moving_sum" | "moving_average":
                height = 1.0 if self.type == "moving_sum" else 1 / self["window"]
                return np.concatenate([np.zeros(self["lag"]), np.full(self["window"], height)])
            case "gaussian":
                squares = (np.arange(self["window"]) - (self["window"] - 1) / 2) ** 2
                bell = np.exp(-0.5 * (squares - squares.min()) / self["std"] ** 2)
                return bell / bell.sum()
            case "exponential":
                a = 2 ** (-1 / self["half_life"])
                return (1 - a) * a ** np.arange(math.ceil(-math.log2(_TAIL) * self["half_life"]))
            case "fir":
                return np.array(self["taps"])
            case "iir":
                return impulse_response(self["b"], self["a"])
        raise AssertionError("a forecast's taps come from the model")


def impulse_response(b: Any, a: Any) -> np.ndarray:
    """The response of a stable recursive filter, up to where it has died out."""
    from scipy.signal import lfilter  # slow to import, and only recursive filters need it

    impulse = spectra.pad(np.ones(1), 2 * limits.TAPS)
    return spectra.trim(lfilter(b, a, impulse), _TAIL)


def whole_periods(node: Node, period: int, least: int, most: int) -> int:
    text = node.text()
    with node.blamed():
        periods = parse_duration(text, period) / period
    if periods.denominator != 1 and period == CALENDAR["month"]:
        raise node.error(f"months differ in length, so {text} will not do. Write a bare number.")
    if periods.denominator != 1:
        nearest = format_duration(max(round(periods), 1) * period)
        raise node.error(
            f"{text} is not a whole number of {format_duration(period)} periods. "
            f"Use {nearest}, or change time.period."
        )
    if not least <= periods <= most:
        raise node.error(f"{text} is out of range. Use {least} to {most:,} periods.")
    return int(periods)


def _setting(key: str, node: Node, period: int) -> Any:
    if key in ("taps", "b", "a"):
        values = tuple(item.number() for item in node.items())
        if len(values) > (most := limits.TAPS if key == "taps" else 1000):
            raise node.error(f"{len(values):,} numbers are too many. Use at most {most:,}.")
        if max(map(abs, values)) < 1e-30:
            raise node.error("every number is zero. Give at least one that is not.")
        return values
    if key in ("std", "half_life"):
        text = node.text()
        with node.blamed():
            periods = float(parse_duration(text, period) / period)
        most = limits.TAPS if key == "std" else int(limits.TAPS / -math.log2(_TAIL))
        if not 0.01 <= periods <= most:
            raise node.error(f"{text} is out of range. Use 0.01 to {most:,} periods.")
        return periods
    if key in ("per", "reset"):
        is_calendar = node.text() in CALENDAR
        return (
            node.text()
            if is_calendar
            else format_duration(period * whole_periods(node, period, 1, limits.PERIODS))
        )
    if key == "method":
        return node.choice(FORECAST_METHODS)
    most = limits.DELAY if key in ("from", "to") else limits.TAPS
    return whole_periods(node, period, 0 if key == "lag" else 1, most)


def parse_filter(node: Node, period: int) -> Filter:
    if node.is_text:
        raise node.error(f"expected a mapping. Write {{type: {node.text()[:40]}}}.")
    if "type" not in node.entries():
        raise node.error(f"the key 'type' is missing. Add one of: {', '.join(FILTER_KEYS)}.")
    kind = node.entries()["type"].choice(FILTER_KEYS)
    required, optional = FILTER_KEYS[kind]
    fields = node.fields(("type", *required), optional)
    settings = {key: value for key, value in _DEFAULTS.items() if key in optional}
    settings |= {key: _setting(key, item, period) for key, item in fields.items() if key != "type"}
    result = Filter(kind, tuple(sorted(settings.items())))
    if kind == "forecast" and result["from"] > result["to"]:
        raise node.error("'from' lies after 'to'. Swap them.")
    if kind == "iir":
        if abs(result["a"][0]) < 1e-12:
            raise fields["a"].error("the first number must not be zero. Use 1.")
        radius = np.abs(np.roots(result["a"])).max(initial=0)
        if radius >= 1 or len(result.taps()) > limits.TAPS:
            raise fields["a"].error(
                f"the filter is unstable or too slow to settle: a pole has magnitude {radius:.6g}. "
                "Move the poles inward; for a sum since the start, use type: running_total."
            )
    return result
