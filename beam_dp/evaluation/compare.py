"""Runs mechanisms on a sample log, beside the true values. Its results are not private."""

import dataclasses
from typing import Any

import numpy as np

from beam_dp import spectra
from beam_dp.jobs import engine
from beam_dp.mechanisms.common.group import Estimates
from beam_dp.mechanisms.common.target import Target, build_target, has_forecast
from beam_dp.models.model import CountModel
from beam_dp.plan.design import Plan
from beam_dp.privacy import keys
from beam_dp.privacy.counting import Cells
from beam_dp.spec.types import Spec

MODEL_ONLY = "model_only"


@dataclasses.dataclass(frozen=True)
class Comparison:
    spec: Spec
    truth: np.ndarray  # outputs × periods
    plans: dict[str, Plan]
    estimates: dict[str, Estimates]
    model_only: np.ndarray | None  # what the model expects with no data at all

    def scores(self) -> dict[str, dict[str, dict[str, float | None]]]:
        """By mechanism and output: predicted and measured RMSE, and the 95% band's coverage."""
        names, scores = self.spec.output_names, {}
        for mechanism, estimates in self.estimates.items():
            missed = np.abs(estimates.values - self.truth)
            coverage = (missed <= 1.96 * estimates.stderr).mean(axis=1).tolist()
            scores[mechanism] = _scores(names, _rms(estimates.stderr), _rms(missed), coverage)
        if self.model_only is not None:
            unknown = [None] * len(names)
            scores[MODEL_ONLY] = _scores(
                names, unknown, _rms(self.model_only - self.truth), unknown
            )
        return scores


def _rms(rows: np.ndarray) -> list[float]:
    return list(np.sqrt((rows**2).mean(axis=1)).tolist())


def _scores(names: list[str], *columns: Any) -> dict[str, dict[str, float | None]]:
    fields = ("predicted_rmse", "measured_rmse", "coverage")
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
    result = np.zeros((len(spec.outputs), periods))
    for row, parts in zip(result, target.expectations):
        for part in parts:
            summed = np.array(part.weights) @ means[list(part.zones)]
            row += spectra.convolve(summed, part.shape.response())[part.lead : part.lead + periods]
    return result


def true_values(spec: Spec, model: CountModel | None, counts: np.ndarray) -> np.ndarray:
    """The outputs with no noise. A forecast's is the forecast made from the exact counts."""
    model = model and model.for_spec(spec)
    target, periods = build_target(spec, model), counts.shape[1]
    if not (model and has_forecast(spec)):
        return _filter(target, counts.astype(float))
    deviations = counts - model.profile.at(spec.time.times(0, periods))
    return _expected(spec, target, model, periods) + _filter(target, deviations)


def compare(
    spec: Spec,
    model: CountModel | None,
    plans: dict[str, Plan],
    cells: Cells,
    seed: int | None = None,
) -> Comparison:
    periods = spec.time.require_periods()
    truth = true_values(spec, model, cells.dense(range(len(spec.zones)), 0, periods))
    estimates = {}
    for mechanism, plan in plans.items():
        _, signal = engine.privatize(plan, cells, periods, keys.make_key("", insecure_seed=seed))
        estimates[mechanism] = engine.postfilter(plan, signal)[1]
    placed = model and model.for_spec(spec)
    alone = _expected(spec, build_target(spec, placed), placed, periods) if placed else None
    return Comparison(spec, truth, plans, estimates, alone)
