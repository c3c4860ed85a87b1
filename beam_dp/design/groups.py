"""Assembles the post-filters of a mechanism into groups that can run in parallel."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from beam_dp.design import blocks as blocking
from beam_dp.design.channels import output_scale
from beam_dp.design.decision_feedback import MOST_CHANNELS, add_feedback
from beam_dp.design.model_postfilter import wiener_stages
from beam_dp.design.target import Target, has_forecast
from beam_dp.design.zero_forcing import ZeroForcing
from beam_dp.errors import BeamDpError, listing
from beam_dp.models.model import Model
from beam_dp.postfilters.fir import Kernel, Stage, weighted_stage
from beam_dp.postfilters.group import Group, Linear, Prior, Uncertainty
from beam_dp.privacy.prefilter import MAX_SHARDS, Prefilter, linked
from beam_dp.spec.types import MODEL_MECHANISMS, Spec

_MOST_LOOPS = 64

# Stages, and the error of each output that they serve.
Filters = tuple[list[Stage], dict[int, Uncertainty]]


def _model_free(
    outputs: Sequence[int], mechanism: str, spec: Spec, target: Target, prefilter: Prefilter
) -> Filters:
    stages: list[Stage] = []
    errors = {}
    if mechanism == "output_noise":
        identity, scale = Kernel(np.ones((1, 1, 1))), output_scale(target)
        for output in outputs:
            sigma = prefilter.channels[output].sigma / scale
            stages.append(weighted_stage(output, [output], [sigma], identity))
            errors[output] = Uncertainty(np.array([sigma**2]))
    elif outputs:
        zero_forcing = ZeroForcing(target, prefilter, spec.time.periods)
        for output in outputs:
            own, errors[output] = zero_forcing.output(output)
            stages += own
    return stages, errors


def make_prior(
    outputs: Sequence[int],
    channels: Sequence[int],
    spec: Spec,
    target: Target,
    prefilter: Prefilter,
    model: Model,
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
    return Prior(spec.time, model.profile.of(zones), zones, signal, expected, lead)


def _delayed(stage: Stage, delay: int) -> Stage:
    return dataclasses.replace(
        stage, kernel=Kernel(np.pad(stage.kernel.taps, ((0, 0), (0, 0), (delay, 0))))
    )


def _channels(stage: Stage) -> list[int]:
    return [channel for ids, _ in stage.inputs for channel in ids]


def build_groups(
    spec: Spec, target: Target, prefilter: Prefilter, model: Model | None, mechanism: str
) -> tuple[tuple[Group, ...], tuple[str, ...]]:
    """The groups, and sentences on what was chosen for them."""
    modelled = mechanism in MODEL_MECHANISMS
    delay = spec.mechanism.delay if modelled else 0
    # A running total has no stationary error for a Wiener filter to minimise.
    plain = sorted(target.cumulative) if modelled else range(len(spec.outputs))
    stages, errors = _model_free(plain, mechanism, spec, target, prefilter)
    versions = {
        lag: ([_delayed(s, lag) if lag else s for s in stages], dict(errors)) for lag in {delay, 0}
    }
    if model and modelled:
        blocks = blocking.independent_blocks(target, prefilter, model)
        for lag, (stages, errors) in versions.items():
            more_stages, more_errors = wiener_stages(blocks, prefilter, model, lag)
            stages += more_stages
            errors |= more_errors

    # Outputs and channels are linked by stages; the ids of outputs are negative here.
    stages = versions[delay][0]
    sets = linked([*_channels(stage), *(~output for output in stage.outputs)] for stage in stages)
    if mechanism != "decision_feedback":
        size = -(-len(sets) // MAX_SHARDS)
        sets = [[i for each in sets[n : n + size] for i in each] for n in range(0, len(sets), size)]
    elif len(sets) > _MOST_LOOPS or any(
        len({c for i in each for c in _channels(stages[i])}) > MOST_CHANNELS for each in sets
    ):
        raise BeamDpError(
            f"decision_feedback handles {_MOST_LOOPS} sets of {MOST_CHANNELS} linked zones at "
            "most. Use the wiener mechanism."
        )
    groups, notes = [], []
    for members in sets:
        outputs = sorted({output for i in members for output in stages[i].outputs})
        channels = sorted({channel for i in members for channel in _channels(stages[i])})
        linears = {
            lag: Linear([own[i] for i in members], [errors[output] for output in outputs], lag)
            for lag, (own, errors) in versions.items()
        }
        group = Group(
            channels=channels,
            sigmas=np.array([prefilter.channels[c].sigma for c in channels]),
            outputs=outputs,
            names=[spec.outputs[o].name for o in outputs],
            floors=np.array([0 if spec.outputs[o].non_negative else -np.inf for o in outputs]),
            periods=spec.time.periods,
            linear=linears[delay],
            closing=linears[0] if delay else None,
        )
        if model and (modelled or has_forecast(spec)):
            prior = make_prior(outputs, channels, spec, target, prefilter, model)
            group = dataclasses.replace(group, prior=prior)
        if model and mechanism == "decision_feedback":
            choice = "no decisions, because of a running total"
            if not target.cumulative & set(outputs):
                homes = blocking.groups_by_zone(model)
                block = blocking.make_block(channels, target, prefilter, model, homes)
                group, choice = add_feedback(group, block, prefilter, model, spec)
            notes.append(f"Decision feedback for {listing(group.names, 4)}: {choice}.")
        groups.append(group)
    return tuple(groups), tuple(notes)
