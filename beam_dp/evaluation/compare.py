"""Runs mechanisms on a sample log, beside the true values. Its results are not private."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np

from beam_dp import progress, spectra
from beam_dp.jobs import engine
from beam_dp.jobs.gather import Gathered
from beam_dp.mechanisms.common.assembly import make_finish
from beam_dp.mechanisms.common.finish import add_up
from beam_dp.mechanisms.common.group import Estimates
from beam_dp.mechanisms.common.target import Target, build_target, has_forecast
from beam_dp.models.model import CountModel
from beam_dp.plan.design import Plan
from beam_dp.privacy import keys
from beam_dp.spec.types import Spec
from beam_dp.store.layout import Layout

MODEL_ONLY = "model_only"


@dataclasses.dataclass(frozen=True)
class Comparison:
    spec: Spec
    truth: np.ndarray  # outputs × periods, from all events
    plans: dict[str, Plan]
    estimates: dict[str, Estimates]
    model_only: np.ndarray | None  # what the model expects with no data at all
    # By mechanism: the share of events that bounding kept, and the outputs of those with no noise.
    kept: dict[str, float] = dataclasses.field(default_factory=dict)
    noiseless: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def scores(self) -> dict[str, dict[str, dict[str, float | None]]]:
        """By mechanism and output: predicted and measured RMSE, the 95% band's coverage, and the
        parts of the error that come from noise and from dropped events."""
        names, scores = self.spec.output_names, {}
        for mechanism, estimates in self.estimates.items():
            missed = np.abs(estimates.values - self.truth)
            coverage = _mean(
                np.where(np.isnan(missed), np.nan, missed <= 1.96 * estimates.stderr)
            ).tolist()
            noiseless = self.noiseless.get(mechanism, self.truth)
            parts = _rms(estimates.values - noiseless), _rms(noiseless - self.truth)
            scores[mechanism] = _scores(
                names, _rms(estimates.stderr + 0 * missed), _rms(missed), coverage, *parts
            )
        if self.model_only is not None:
            unknown = [None] * len(names)
            scores[MODEL_ONLY] = _scores(
                names, unknown, _rms(self.model_only - self.truth), *[unknown] * 3
            )
        return scores

    def with_better(self, mechanism: str, rival: str) -> "Comparison":
        """Without the worse of two runs. The better one goes by the name `mechanism`."""
        best = min(
            (mechanism, rival),
            key=lambda name: np.nansum((self.estimates[name].values - self.truth) ** 2),
        )
        fields: dict[str, Any] = {}
        for field in ("plans", "estimates", "kept", "noiseless"):
            runs = getattr(self, field)
            fields[field] = {n: runs[best if n == mechanism else n] for n in runs if n != rival}
        return dataclasses.replace(self, **fields)


def _mean(rows: np.ndarray) -> np.ndarray:
    """Over the periods that have a value."""
    return np.nansum(rows, axis=1) / np.maximum((~np.isnan(rows)).sum(axis=1), 1)


def _rms(rows: np.ndarray) -> list[float]:
    return list(np.sqrt(_mean(rows**2)).tolist())


def _scores(names: list[str], *columns: Any) -> dict[str, dict[str, float | None]]:
    fields = ("predicted_rmse", "measured_rmse", "coverage", "noise_rmse", "dropping_rmse")
    return {name: dict(zip(fields, row)) for name, *row in zip(names, *columns)}


def _filter(target: Target, counts: np.ndarray) -> np.ndarray:
    periods = counts.shape[1]
    result = np.zeros((len(target.expectations), periods))
    for zone, column in target.columns.items():
        for output, (weight, shape) in column.items():
            result[output] += (
                weight * spectra.convolve(counts[zone], shape.response()[:periods])[:periods]
            )
    return result


def _expected(spec: Spec, target: Target, model: CountModel, periods: int) -> np.ndarray:
    lead = max(part.lead for parts in target.expectations for part in parts)
    means = model.profile.at(spec.time.times(0, periods + lead))
    result = np.zeros((len(target.expectations), periods))
    for row, parts in zip(result, target.expectations):
        for part in parts:
            summed = np.array(part.weights) @ means[list(part.zones)]
            row += spectra.convolve(summed, part.shape.response())[part.lead : part.lead + periods]
    return result


def true_values(spec: Spec, model: CountModel | None, counts: np.ndarray) -> np.ndarray:
    """The outputs with no noise. A forecast's is the forecast made from the exact counts, or with
    no model what then came to pass."""
    model = model and model.for_spec(spec)
    target, periods = build_target(spec, model), counts.shape[1]
    if model and has_forecast(spec):
        deviations = counts - model.profile.at(spec.time.times(0, periods))
        values = _expected(spec, target, model, periods) + _filter(target, deviations)
    else:
        values = _filter(target, counts.astype(float))
    for output, lead in target.ahead.items():
        values[output] = np.append(values[output], np.full(lead, np.nan))[lead:]
    return _as_published(spec, target, values)


def _as_published(spec: Spec, target: Target, values: np.ndarray) -> np.ndarray:
    """Nothing is hidden or raised to zero. A period with no row or no value has NaN."""
    periods, outputs = values.shape[1], np.arange(len(spec.outputs))
    for output, intervals in target.intervals.items():
        values[[output]] = add_up(values[[output]], spec.time.places_in(intervals, 0, periods)[1])
    finish = make_finish(range(len(values)), spec, target)
    bare = [dataclasses.replace(o, non_negative=False, hide_below=None) for o in spec.outputs]
    values, _ = dataclasses.replace(finish, outputs=bare, kept=1).apply(values, 0 * values)
    layout, published = Layout(spec), np.full(values.shape, np.nan)
    rows = layout.rows(outputs, 0, values, values)
    published[rows.outputs, layout.periods_of(rows.times, rows.outputs)] = rows.columns[0]
    return published


@progress.working("Comparing")
def compare(
    spec: Spec,
    model: CountModel | None,
    plans: dict[str, Plan],
    gathered: Gathered,
    seed: int | None = None,
) -> Comparison:
    periods, zones = spec.time.require_periods(), range(len(spec.series))
    everything = gathered.unbounded(spec).dense(zones, 0, periods)
    truth, events = true_values(spec, model, everything), everything[spec.used_zones].sum()
    estimates, kept, noiseless, cells = {}, {}, {}, None
    for mechanism, plan in plans.items():
        if cells is None or spec.privacy.allowance:
            cells = dataclasses.replace(gathered, notes=Counter()).bounded(spec, plan.prefilter)
            counts = cells.dense(zones, 0, periods)
            scaled = counts / (spec.privacy.expected_kept or 1)
            bounded = true_values(spec, model, scaled) if spec.input.person else truth
        kept[mechanism] = float(counts[spec.used_zones].sum() / events) if events else 1.0
        noiseless[mechanism] = bounded
        _, signal = engine.privatize(plan, cells, periods, keys.make_key("", insecure_seed=seed))
        estimates[mechanism] = engine.postfilter(plan, signal)[1]
    alone = None
    if placed := model and not spec.scale and model.for_spec(spec):
        target = build_target(spec, placed)
        alone = _as_published(spec, target, _expected(spec, target, placed, periods))
        alone /= spec.privacy.expected_kept or 1
    return Comparison(spec, truth, plans, estimates, alone, kept, noiseless)
