"""The filter F that a spec asks for, column by column."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np

from beam_dp import spectra
from beam_dp.errors import BeamDpError
from beam_dp.models import forecast
from beam_dp.models.model import CountModel
from beam_dp.spec.clock import Clock
from beam_dp.spec.filters import Filter
from beam_dp.spec.types import Output, Spec, Term


@dataclasses.dataclass(frozen=True, eq=False)
class Shape:
    """An impulse response. Entries of F share these, so that each is worked on once.

    With a `horizon`, the response is the running sum of `taps` for that many periods. For counts
    that are added up within intervals after the post-filter, it is 1, and `like` is a filter for
    which a pre-filter errs alike.
    """

    taps: np.ndarray
    horizon: int | None = None
    like: Shape | None = None

    def response(self) -> np.ndarray:
        return (
            self.taps if self.horizon is None else np.cumsum(spectra.pad(self.taps, self.horizon))
        )


Entry = tuple[float, Shape]  # a weight times a shape


@dataclasses.dataclass(frozen=True)
class Expectation:
    """Part of an output's expected value: taps on the zones' expected counts, `lead` ahead."""

    zones: Sequence[int]
    weights: Sequence[float]
    shape: Shape
    lead: int = 0


@dataclasses.dataclass(frozen=True)
class Target:
    """An output is its expectations plus F applied to the deviations from the expected counts."""

    columns: dict[int, dict[int, Entry]]  # zone → output → entry; only zones that matter
    expectations: list[list[Expectation]]  # per output
    # Forecasts for which there is no model. F gives the mean count that is to be foreseen so many
    # periods ahead.
    ahead: dict[int, int]
    clock: Clock
    intervals: dict[int, Clock]  # of the outputs that are added up within those
    # After the spec's outputs come the counts that means are divided by, or that hide a sum.
    under: dict[int, int]
    of_values: set[int]  # the outputs that are about values, with the counts under them

    @functools.cached_property
    def cumulative(self) -> set[int]:
        """The outputs that are always zero-forced: sums over time, and those about values."""
        running = {o for c in self.columns.values() for o, (_, s) in c.items() if s.horizon}
        return running | self.intervals.keys() | self.of_values

    def owner(self, output: int) -> int:
        """The spec's output that this one is, or is the count under."""
        return self._owners.get(output, output)

    @functools.cached_property
    def _owners(self) -> dict[int, int]:
        return {count: output for output, count in self.under.items()}

    def matrix(self, outputs: Sequence[int], zones: Sequence[int]) -> np.ndarray:
        """F's taps, with shape (outputs, zones, length)."""
        entries = {
            (i, j): weight * shape.response()
            for j, zone in enumerate(zones)
            for i, output in enumerate(outputs)
            if output in self.columns.get(zone, {})
            for weight, shape in [self.columns[zone][output]]
        }
        taps = np.zeros((len(outputs), len(zones), max(map(len, entries.values()), default=1)))
        for (i, j), response in entries.items():
            taps[i, j, : len(response)] = response
        return taps

    def outputs_of(self, zones: Iterable[int]) -> list[int]:
        return sorted({output for zone in zones for output in self.columns.get(zone, {})})


def has_forecast(spec: Spec) -> bool:
    return any(term.filter.type == "forecast" for output in spec.outputs for term in output.terms)


@functools.lru_cache(maxsize=64)
def _sum(entries: tuple[Entry, ...]) -> Shape:
    if like := entries[0][1].like:  # then they all have that one shape
        total = sum(weight for weight, _ in entries)
        return Shape(np.full(1, total), like=Shape(total * like.taps))
    horizon = max(shape.horizon or 0 for _, shape in entries) or None
    parts = [
        weight * (np.convolve(shape.taps, [1, -1]) if horizon and not shape.horizon else shape.taps)
        for weight, shape in entries
    ]
    length = max(map(len, parts))
    return Shape(np.sum([spectra.pad(part, length) for part in parts], axis=0), horizon)


def no_model(output: str) -> BeamDpError:
    return BeamDpError(
        f"The output '{output}' is a forecast, which needs a model. Make one with `beam-dp fit` "
        "and pass it with --model. The mechanism adaptive needs none for a forecast that is an "
        "output's only term, and has no method: armax."
    )


def _forecast(
    spec: Spec, model: CountModel | None, term: Term, name: str
) -> tuple[dict[int, Shape], list[Expectation]]:
    if model is None:
        raise no_model(name)
    if term.filter["method"] == "armax":
        taps = forecast.armax_taps(model, spec, term, name)
        shapes = {zone: Shape(row) for zone, row in taps.items()}
        return shapes, [Expectation([zone], [1.0], shape) for zone, shape in shapes.items()]
    width = term.filter["to"] - term.filter["from"] + 1
    ahead = Expectation(
        term.zones, term.weights, Shape(np.full(width, 1 / width)), term.filter["to"]
    )
    return {zone: Shape(row) for zone, row in forecast.predictor_taps(model, term).items()}, [ahead]


def _shape(filter_: Filter, clock: Clock) -> Shape:
    if not filter_.interval:
        return Shape(filter_.taps(), clock.periods if filter_.type == "running_total" else None)
    if (longer := clock.by(filter_.interval)) == clock:
        return Shape(np.ones(1))
    periods = max(round(longer.period / clock.period), 1)
    # On average over an interval, a sum since its start is much like a sum that fades.
    fading = np.exp(-3 * np.arange(periods) / periods) * 3**0.5
    return Shape(np.ones(1), like=Shape(np.ones(periods) if filter_.type == "total" else fading))


def _measures(spec: Spec) -> tuple[list[Output], dict[int, int]]:
    """The linear filters that the outputs are made of, and the count under each that needs one.

    Values are in units of half their range, so that an event weighs about the same in every output.
    """
    measures, under, scale, series = list(spec.outputs), {}, spec.scale, spec.series
    for number, output in enumerate(spec.outputs):
        if output.statistic == "count" or not scale:
            continue
        if output.statistic == "mean" or output.hide_below is not None:
            under[number] = len(measures)
            measures.append(output)
        middle = scale.middle / scale.step / scale.most * (output.statistic == "sum")
        shares = (series.by_zone("events"), middle), (series.by_zone("values"), 1 / scale.most)
        terms = [
            Term(tuple(int(of[z]) for z in t.zones), tuple(w * share for w in t.weights), t.filter)
            for t in output.terms
            for of, share in shares
            if share
        ]
        measures[number] = dataclasses.replace(output, terms=tuple(terms))
    return measures, under


def build_target(spec: Spec, model: CountModel | None) -> Target:
    (measures, under), shape_of = _measures(spec), functools.cache(_shape)
    entries: dict[tuple[int, int], list[Entry]] = {}
    expectations: list[list[Expectation]] = [[] for _ in measures]
    ahead: dict[int, int] = {}
    intervals: dict[int, Clock] = {}
    for number, output in enumerate(measures):
        for term in output.terms:
            alone = model is None and len(output.terms) == 1
            if alone and term.filter.type == "forecast" and term.filter["method"] == "model":
                ahead[number], width = (
                    term.filter["to"],
                    term.filter["to"] - term.filter["from"] + 1,
                )
                mean = Filter("moving_average", (("lag", 0), ("window", width)))
                term = dataclasses.replace(term, filter=mean)
            if term.filter.type == "forecast":
                by_zone, expected = _forecast(spec, model, term, output.name)
                found = [(zone, 1.0, shape) for zone, shape in by_zone.items()]
            else:
                shape = shape_of(term.filter, spec.time)
                found = [(zone, weight, shape) for zone, weight in zip(term.zones, term.weights)]
                expected = [Expectation(term.zones, term.weights, shape)]
                if shape.like:
                    intervals[number] = spec.time.by(str(output.interval))
            expectations[number] += expected
            for zone, weight, shape in found:
                entries.setdefault((zone, number), []).append((weight, shape))
    columns: dict[int, dict[int, Entry]] = {}
    for (zone, number), parts in sorted(entries.items()):
        entry = parts[0] if len(parts) == 1 else (1.0, _sum(tuple(parts)))
        if entry[1].taps.any():
            columns.setdefault(zone, {})[number] = entry
    of_values = {n for n, output in enumerate(measures) if output.statistic != "count"}
    target = Target(columns, expectations, ahead, spec.time, intervals, under, of_values)
    if idle := sorted(set(range(len(measures))) - set(target.outputs_of(columns))):
        raise BeamDpError(
            f"The output '{measures[idle[0]].name}' does not depend on the events: its terms "
            "cancel, or it is a forecast and the model finds nothing to predict. Remove it."
        )
    return target
