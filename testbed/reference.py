"""Filters by their definitions, and the errors of the real ones against them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.signal

import beam_dp
from beam_dp.jobs import engine
from beam_dp.mechanisms.common.group import Estimates
from beam_dp.privacy.counting import sum_cells
from beam_dp.privacy.keys import make_key


def run_on_counts(plan: beam_dp.Plan, counts: np.ndarray, seed: int = 1) -> Estimates:
    """The estimates that the real pre-filter, noise and post-filter make of counts."""
    zone, period = np.nonzero(counts)
    cells = sum_cells(zone, period, counts[zone, period])
    _, signal = engine.privatize(plan, cells, counts.shape[1], make_key("", insecure_seed=seed))
    return engine.postfilter(plan, signal)[1]


def reference_filter(f: dict[str, Any], u: np.ndarray) -> np.ndarray:
    """A spec's filter by its definition, with durations in periods, by way of SciPy."""
    if f["type"] == "running_total":
        return np.cumsum(u)
    b: Any = [1]
    a: Any = [1]
    if f["type"].startswith("moving"):
        height = 1 if f["type"] == "moving_sum" else 1 / f["window"]
        b = [0] * f.get("lag", 0) + [height] * f["window"]
    elif f["type"] == "gaussian":
        b = scipy.signal.windows.gaussian(f["window"], f["std"])
        b = b / b.sum()
    elif f["type"] == "exponential":
        pole = 2 ** (-1 / f["half_life"])
        b, a = [1 - pole], [1, -pole]
    elif f["type"] != "count":
        b, a = f.get("taps", f.get("b")), f.get("a", [1])
    return scipy.signal.lfilter(b, a, np.asarray(u, float))


def reference_outputs(spec: beam_dp.Spec, counts: np.ndarray) -> np.ndarray:
    return np.array(
        [
            sum(
                reference_filter(
                    {"type": t.filter.type, **dict(t.filter.settings)},
                    np.array(t.weights) @ counts[list(t.zones)],
                )
                for t in output.terms
            )
            for output in spec.outputs
        ]
    )


def measured_mse(plan: beam_dp.Plan, counts: np.ndarray, seeds: Iterable[int] = (1,)) -> Any:
    truth = reference_outputs(plan.spec, counts)
    return np.mean(
        [((run_on_counts(plan, counts, s).values - truth) ** 2).mean(1).sum() for s in seeds]
    )


def planned_mse(plan: beam_dp.Plan) -> float:
    return sum(rmse**2 for rmse in plan.rmse.values())
