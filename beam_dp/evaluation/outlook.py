"""What to expect from a spec, worked out with no data: the figures of `beam-dp plan`."""

import dataclasses
import math

import numpy as np

from beam_dp import mechanisms
from beam_dp.errors import BeamDpError, suggest
from beam_dp.evaluation import theory
from beam_dp.mechanisms.common.target import build_target
from beam_dp.mechanisms.wiener.prefilter import Search
from beam_dp.mechanisms.zero_forcing.prefilter import zero_forcing
from beam_dp.models.model import CountModel
from beam_dp.plan.design import Plan, design
from beam_dp.privacy import calibration
from beam_dp.privacy.prefilter import allowed_shift, shift_of
from beam_dp.spec.types import MECHANISMS, Spec

_BOUND_WORK = 1 << 24  # entries of F on the grid


def all_plans(spec: Spec, model: CountModel | None, chosen: Plan) -> dict[str, Plan]:
    """A plan for every mechanism that applies."""
    plans = {}
    for mechanism in MECHANISMS:
        if mechanism == chosen.mechanism:
            plans[mechanism] = chosen
        elif model or not mechanisms.named(mechanism).needs_model:
            try:
                plans[mechanism] = design(spec, model=model, mechanism=mechanism)
            except BeamDpError:
                continue  # past one of that mechanism's own limits
    return plans


def total_mse(plan: Plan) -> float:
    return sum(rmse**2 for rmse in plan.rmse.values())


def bounds(spec: Spec, model: CountModel | None) -> dict[str, float]:
    """The paper's lower bounds on the total MSE. They are for its adjacency and stable filters."""
    model = model and model.for_spec(spec)
    target, privacy = build_target(spec, model), spec.privacy
    zones = list(target.columns)
    if (
        target.cumulative
        or privacy.visits_per_zone > 1
        or (privacy.zones_per_person or math.inf) < len(zones)
    ):
        return {}
    longest = max(
        len(shape.taps) for column in target.columns.values() for _, shape in column.values()
    )
    oversampling = min(_BOUND_WORK // (len(zones) * len(spec.outputs) * longest), 64)
    if oversampling < 8:
        return {}
    taps = target.matrix(range(len(spec.outputs)), zones)
    k, variance = np.array(privacy.events_per_visit, float)[zones], allowed_shift(privacy) ** -2
    found = {
        "zero_forcing": variance * theory.zero_forcing_bound(taps, k, oversampling),
        "any_prefilter": variance * theory.any_prefilter_bound(taps, k, oversampling),
    }
    if model:
        found["smoother"] = Search(
            target, *zero_forcing(target, privacy), model, 0
        ).smoother_optimum()[1]
    return found


def epsilon_for_visitor(plan: Plan, visits: int, gap: int) -> float:
    """The epsilon of a person who is in each zone for `visits` periods, `gap` or more apart."""
    privacy = plan.spec.privacy
    if plan.spec.input.person:
        return privacy.epsilon
    bounds = dataclasses.replace(privacy, visits_per_zone=visits, min_gap=gap)
    return calibration.epsilon_at(privacy.delta, shift_of(plan.prefilter.channels, bounds))


def with_epsilon(spec: Spec, epsilon: float) -> Spec:
    return dataclasses.replace(spec, privacy=dataclasses.replace(spec.privacy, epsilon=epsilon))


def epsilon_for_error(
    plan: Plan, model: CountModel | None, output: str | None, rmse: float
) -> float:
    """The least epsilon, within 1%, at which an output (by default, every one) meets `rmse`."""
    if output is not None and output not in plan.rmse:
        raise BeamDpError(
            f"--target-rmse: there is no output '{output}'. {suggest(output, plan.rmse)}"
        )

    def error(trial: Plan) -> float:
        return trial.rmse[output] if output else max(trial.rmse.values())

    privacy = plan.spec.privacy
    # Without a model the error is proportional to the noise, so no new design is needed.
    per_noise = error(plan) * allowed_shift(privacy)

    def meets(epsilon: float) -> bool:
        spec = with_epsilon(plan.spec, epsilon)
        if mechanisms.named(plan.mechanism).needs_model:
            return error(design(spec, model=model, mechanism=plan.mechanism)) <= rmse
        return per_noise / allowed_shift(spec.privacy) <= rmse

    low, high = 1e-3, 1e5
    if not meets(high):
        raise BeamDpError(
            f"--target-rmse: no epsilon up to {high:g} reaches {rmse:g}. Allow more error."
        )
    while high / low > 1.005:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if meets(middle) else (middle, high)
    return high
