"""Sources whose statistics are known, with their models."""

import json
import math
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal

import beam_dp
from beam_dp.privacy import calibration
from testbed.specs import end_after, make_spec, one_output

PERIODS = 100_000
IDENTITY: dict[str, Any] = {"type": "count"}
AVERAGE = {"type": "moving_average", "window": 20}
# The reference table: F, sigma, and the linear smoother's MSE times 10⁴.
TABLE: list[tuple[dict[str, Any], float, float]] = [
    (AVERAGE, 0.1, 1.56),
    (AVERAGE, 0.2, 3.5),
    (AVERAGE, 0.5, 15.9),
    (IDENTITY, 0.2, 228),
    (IDENTITY, 0.3, 355),
    (IDENTITY, 1, 887),
]


def chain(periods: int = PERIODS) -> np.ndarray:
    """0 and 1, flipping with probability 0.1."""
    return (np.cumsum(np.random.default_rng(1).random((1, periods)) < 0.1, axis=1) % 2).astype(
        np.int64
    )


def binary_plan(
    filter_: dict[str, Any], sigma: float, mechanism: str, **settings: Any
) -> beam_dp.Plan:
    privacy = {"epsilon": calibration.epsilon_at(1e-6, 1 / sigma), "events_per_visit": 1}
    spec = make_spec(
        zones={"z": ["s"]},
        outputs=one_output(filter_),
        privacy=privacy,
        time=end_after(PERIODS),
        mechanism={"delay": 20} | settings,
    )
    return beam_dp.design(
        spec, model=ar_model("z", 0.8, 0.09, mean=0.5, values="binary"), mechanism=mechanism
    )


def hand_model(document: dict[str, Any]) -> beam_dp.Model:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.json")
        path.write_text(json.dumps({"format_version": 1, "period": "3min"} | document))
        return beam_dp.Model.from_file(path)


def ar_model(
    zones: Iterable[str],
    pole: float = 0.9,
    variance: float = 4.0,
    correlation: float = 0.0,
    mean: float = 50.0,
    **more: Any,
) -> beam_dp.Model:
    """Zones that each follow x[t] = pole·x[t − 1] + e[t]."""
    zones = list(zones)
    groups = []
    for members in [zones] if correlation else [[zone] for zone in zones]:
        identity = np.eye(len(members))
        covariance = variance * (correlation + (1 - correlation) * identity)
        lags = [{"from": 1, "to": 1, "coefficients": (pole * identity).tolist()}]
        groups.append({"zones": members, "covariance": covariance.tolist(), "lags": lags})
    return hand_model({"zones": zones, "mean": [mean] * len(zones), "groups": groups} | more)


def ar_counts(
    zones: int,
    periods: int,
    pole: float = 0.9,
    variance: float = 4.0,
    correlation: float = 0.0,
    mean: float = 50.0,
    seed: int = 0,
) -> np.ndarray:
    rng = np.random.default_rng(seed)
    shocks = math.sqrt(1 - correlation) * rng.standard_normal((zones, periods + 200))
    shocks += math.sqrt(correlation) * rng.standard_normal(periods + 200)
    deviations = scipy.signal.lfilter([math.sqrt(variance)], [1, -pole], shocks)[:, 200:]
    return np.maximum(np.rint(mean + deviations), 0).astype(np.int64)
