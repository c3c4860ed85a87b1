"""What to expect from a spec, worked out with no data: the figures of `beam-dp plan`."""

import contextlib
import math
from fractions import Fraction

import numpy as np

from beam_dp import mechanisms
from beam_dp.errors import BeamDpError, suggest
from beam_dp.evaluation import theory
from beam_dp.mechanisms.common.target import build_target
from beam_dp.mechanisms.wiener.prefilter import Search
from beam_dp.mechanisms.zero_forcing.prefilter import zero_forcing
from beam_dp.models.model import CountModel
from beam_dp.plan.design import Plan, design
from beam_dp.privacy import accounting
from beam_dp.privacy.bounds import bounds_of
from beam_dp.privacy.prefilter import allowed_shift
from beam_dp.privacy.spacing import Spacing, reach_of
from beam_dp.spec import limits
from beam_dp.spec.types import MECHANISMS, Spec

_BOUND_WORK = 1 << 24  # entries of F on the grid


def all_plans(spec: Spec, model: CountModel | None, chosen: Plan) -> dict[str, Plan]:
    """A plan for every mechanism that applies. Noise on every count gets the better kind of
    noise, whatever the spec says, unless it is the chosen mechanism."""
    plans = {}
    for mechanism in MECHANISMS:
        plain = mechanism == "input_noise" and spec.privacy.delta
        if mechanism == chosen.mechanism:
            plans[mechanism] = chosen
        elif model or not mechanisms.named(mechanism).needs_model:
            own = spec.with_privacy(noise="auto") if plain else spec
            with contextlib.suppress(BeamDpError):  # past one of that mechanism's own limits
                plans[mechanism] = design(own, model=model, mechanism=mechanism)
    return plans


def plain_noise(plan: Plan) -> str:
    kind = plan.prefilter.privacy.noise.capitalize()
    which = ", the better of the two kinds here" * (plan.spec.privacy.noise == "auto")
    return f"input_noise is the usual way: {kind} noise on every count{which}."


def other_noise(plan: Plan, model: CountModel | None) -> Plan | None:
    """The same mechanism with the other kind of noise, where that can be had."""
    other = "gaussian" if plan.prefilter.privacy.noise == "laplace" else "laplace"
    with contextlib.suppress(BeamDpError):
        if plan.spec.privacy.delta:
            return design(
                plan.spec.with_privacy(noise=other), model=model, mechanism=plan.mechanism
            )
    return None


def bounds(spec: Spec, model: CountModel | None) -> dict[str, float]:
    """The paper's lower bounds on the total MSE: for its adjacency, stable filters and noise."""
    model = model and model.for_spec(spec)
    target, privacy = build_target(spec, model), bounds_of(spec)
    zones = list(target.columns)
    if (
        target.cumulative
        or target.ahead
        or privacy.noise == "laplace"
        or privacy.allowance
        or privacy.displaced
        or len(target.expectations) > len(spec.outputs)
        or privacy.expected_kept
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


def epsilon_for_visitor(plan: Plan, visits: int, every: Fraction) -> float:
    """The epsilon of a person who is in each of their zones for `visits` periods, whenever the
    first one is. `every` is the time from one visit to the next, in periods, and at least 1."""
    spec, prefilter, gap = plan.spec, plan.prefilter, math.floor(every)
    privacy = prefilter.privacy

    def spend(visits: int) -> accounting.Spend:
        if spec.input.person:
            return accounting.spend_of(prefilter)
        apart = min(gap, limits.PERIODS)
        actual = spec.with_privacy(visits_per_zone=visits, min_gap=apart, noise=privacy.noise)
        return accounting.spend_of(prefilter, bounds_of(actual))

    # Where no bounds are enforced, units change nothing, and all visits can be taken together.
    together = math.inf
    if not spec.input.person:
        together = accounting.epsilon_of([spend(visits)], privacy.delta)
    if privacy.unit == "release":
        return privacy.epsilon if spec.input.person else together
    spacing = Spacing.of(spec.stated_time, privacy.unit)
    spanned = spacing.most_apart(math.ceil((visits - 1) * every)) + 1
    units = min(spanned, visits * (spacing.most_apart(0) + 1))
    if spec.input.person and units == 1:
        return privacy.epsilon
    stride = max(spacing.least_apart(gap), 1) if spacing.aligned else 1
    growth = accounting.growth_of(prefilter, spec.time, stride) if spec.input.person else ()
    in_one = min(visits, int(spacing.farthest(0)) // gap + 1)
    by_units = spend(in_one).over(units, reach_of(prefilter, spec.time), growth)
    return min(together, accounting.epsilon_of([by_units], privacy.delta))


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
    # Without a model the error is proportional to Gaussian noise, so no new design is needed.
    scales = privacy.noise == "gaussian" and not mechanisms.named(plan.mechanism).needs_model

    def meets(epsilon: float) -> bool:
        spec = plan.spec.with_privacy(epsilon=epsilon)
        if scales:
            return error(plan) * allowed_shift(privacy) / allowed_shift(spec.privacy) <= rmse
        return error(design(spec, model=model, mechanism=plan.mechanism)) <= rmse

    low, high = 1e-3, 1e5
    if not meets(high):
        raise BeamDpError(
            f"--target-rmse: no epsilon up to {high:g} reaches {rmse:g}. Allow more error."
        )
    while high / low > 1.005:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if meets(middle) else (middle, high)
    return high
