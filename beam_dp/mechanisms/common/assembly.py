"""Assembles the post-filters of a mechanism into groups that can run in parallel."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from beam_dp.mechanisms.base import Brief
from beam_dp.mechanisms.common.finish import Finish, Uncertainty
from beam_dp.mechanisms.common.fir import Kernel, Stage, weighted_stage
from beam_dp.mechanisms.common.group import Group, Linear, Prior
from beam_dp.mechanisms.common.target import Target, has_forecast
from beam_dp.models.model import CountModel
from beam_dp.privacy.prefilter import Prefilter, linked, per_key
from beam_dp.spec.types import Spec


@dataclasses.dataclass
class Filters:
    """Stages that give the values of `delay` periods ago, and the error of each output."""

    stages: list[Stage] = dataclasses.field(default_factory=list)
    errors: dict[int, Uncertainty] = dataclasses.field(default_factory=dict)
    delay: int = 0

    def delayed(self, delay: int) -> "Filters":
        def wait(stage: Stage) -> Stage:
            taps = np.pad(stage.kernel.taps, ((0, 0), (0, 0), (delay, 0)))
            return dataclasses.replace(stage, kernel=Kernel(taps)) if delay else stage

        return Filters(list(map(wait, self.stages)), dict(self.errors), self.delay + delay)

    def of(self, stages: Sequence[int], outputs: Sequence[int]) -> Linear:
        errors = [self.errors[output] for output in outputs]
        return Linear([self.stages[i] for i in stages], errors, self.delay)


def make_prior(
    outputs: Sequence[int],
    channels: Sequence[int],
    spec: Spec,
    target: Target,
    prefilter: Prefilter,
    model: CountModel,
) -> Prior:
    lead = max(part.lead for output in outputs for part in target.expectations[output])
    kernel = functools.cache(
        lambda shape, lag: Kernel(np.pad(shape.response(), (lag, 0))[None, None])
    )
    expected = [
        weighted_stage(output, part.zones, part.weights, kernel(part.shape, lead - part.lead))
        for output in outputs
        for part in target.expectations[output]
    ]
    signal = [
        weighted_stage(
            c,
            feed.zones,
            [1 / channel.sigma] * len(feed.zones),
            Kernel(feed.taps[None, None] * 1.0),
        )
        for c in channels
        for channel in [prefilter.channels[c]]
        for feed in channel.feeds
    ]
    zones = sorted({zone for stage in expected + signal for zone in stage.inputs[0][0]})
    profile, places = model.profile.of(zones), spec.series.zones_of(zones)
    return Prior(spec.time, profile, zones, signal, expected, lead, spec.outages, places)


def make_finish(outputs: Sequence[int], spec: Spec, target: Target) -> Finish:
    rows = {output: row for row, output in enumerate(outputs)}
    under = {rows[o]: rows[target.under[o]] for o in outputs if o in target.under}
    own = [spec.outputs[output] for output in outputs if output < len(spec.outputs)]
    return Finish(own, under, spec.scale, spec.privacy.expected_kept or 1.0)


def _channels(stage: Stage) -> list[int]:
    return [channel for ids, _ in stage.inputs for channel in ids]


def assemble(
    brief: Brief,
    prefilter: Prefilter,
    filters: Filters,
    closing: Filters | None = None,
    centred: bool = False,
    bundled: bool = True,
    together: Sequence[Sequence[int]] = (),
) -> tuple[Group, ...]:
    """Cuts the filters into groups that share no channel and no output.

    Args:
        closing: With a delay, the same stages without it.
        centred: Whether the stages take the signal less what the model expects.
        bundled: Whether unlinked sets may share a group, which keeps the groups few.
        together: Sets of channels that must share a group.
    """
    spec, stages = brief.spec, filters.stages
    # Outputs and channels are linked by stages; the ids of outputs are negative here.
    links = [
        [*_channels(stage), *(~brief.target.owner(o) for o in stage.outputs)] for stage in stages
    ]
    sets = [
        own for each in linked([*links, *together]) if (own := [i for i in each if i < len(links)])
    ]
    if bundled:
        size = per_key(len(sets))
        sets = [[i for each in sets[n : n + size] for i in each] for n in range(0, len(sets), size)]
    model, groups = brief.model if centred or has_forecast(spec) else None, []
    for members in sets:
        outputs = sorted({output for i in members for output in stages[i].outputs})
        channels = sorted({channel for i in members for channel in _channels(stages[i])})
        group = Group(
            channels=channels,
            sigmas=np.array([prefilter.channels[c].sigma for c in channels]),
            outputs=outputs,
            finish=make_finish(outputs, spec, brief.target),
            clock=spec.time,
            linear=filters.of(members, outputs),
            closing=closing.of(members, outputs) if closing else None,
            prior=make_prior(outputs, channels, spec, brief.target, prefilter, model)
            if model
            else None,
        )
        groups.append(group)
    return tuple(groups)
