"""The adaptive post-filter: zero-forcing, less the error that the private signal gives away."""

import dataclasses
import zlib
from collections.abc import Sequence

import numpy as np

from beam_dp import spectra
from beam_dp.errors import listing
from beam_dp.mechanisms.adaptive.correction import Corrector
from beam_dp.mechanisms.adaptive.features import Features
from beam_dp.mechanisms.adaptive.forecast import Forecaster
from beam_dp.mechanisms.adaptive.gaps import Gaps
from beam_dp.mechanisms.adaptive.learner import Learner
from beam_dp.mechanisms.adaptive.postfilter import Adaptation
from beam_dp.mechanisms.adaptive.rehearsal import Rehearsal
from beam_dp.mechanisms.base import Brief, Postfilter
from beam_dp.mechanisms.common import fir
from beam_dp.mechanisms.common.assembly import assemble
from beam_dp.mechanisms.common.group import Group
from beam_dp.mechanisms.decision_feedback.simulation import draw_sample
from beam_dp.mechanisms.wiener import Wiener, WienerFilters, blocks, wiener_filters
from beam_dp.mechanisms.wiener.prefilter import Search
from beam_dp.mechanisms.wiener.watch import watch
from beam_dp.mechanisms.zero_forcing import ZeroForcingMechanism
from beam_dp.mechanisms.zero_forcing.postfilter import is_invertible, zero_force
from beam_dp.mechanisms.zero_forcing.prefilter import zero_forcing
from beam_dp.privacy.prefilter import Prefilter

# Channels are learnt in sets. A set's state grows with its square, so many channels get small ones.
_SET, _SMALL_SET, _MANY = 16, 8, 64
_TAIL, _LONGEST = 0.03, 4096  # of H, which is corrected no further
# This share of zero-forcing's G keeps the fallback usable, and adds about 3% to Wiener's error.
_ZERO_FORCING_SHARE, _WORTHWHILE = 0.25, 0.9
_WORTH = 0.99  # an output is corrected from the sets that make up this share of its error

Responses = dict[int, list[tuple[int, float, np.ndarray]]]  # output → channel, weight and taps


def _responses(group: Group) -> Responses:
    found: Responses = {}
    for stage in group.linear.stages:
        taps = stage.kernel.taps[0, 0]
        parts = ((c, stage.gain * weight, taps) for c, weight in zip(*stage.inputs[0]))
        found.setdefault(stage.outputs[0], []).extend(parts)
    return found


def _by_channel(
    parts: Sequence[tuple[int, float, np.ndarray]], length: int
) -> dict[int, np.ndarray]:
    taps: dict[int, np.ndarray] = {}
    for channel, weight, own in parts:
        taps[channel] = taps.get(channel, 0) + weight * spectra.pad(own, length)
    return taps


def _rehearsal(
    channels: list[int], brief: Brief, prefilter: Prefilter, features: Features
) -> Rehearsal | None:
    model, least = brief.model, 3 * features.block
    homes = blocks.groups_by_zone(model) if model else {}
    if not model or set(channels) - set(blocks.modelled_channels(prefilter, homes)):
        return None
    block = blocks.make_block(channels, brief.target, prefilter, model, homes)
    sample = draw_sample(block, model, brief.spec.time, np.random.default_rng(0), least)
    gains = blocks.scaled_taps(prefilter, channels)
    return Rehearsal(sample.counts[:, 0], sample.means[:, 0], sample.times, gains)


def _adapt(
    group: Group,
    sets: Sequence[list[int]],
    brief: Brief,
    prefilter: Prefilter,
    wiener: WienerFilters | None,
) -> Group:
    features, target, model = Features(brief.spec.time), brief.target, brief.model
    rows = {channel: row for row, channel in enumerate(group.channels)}
    sets = [kept for each in sets if (kept := [c for c in each if c in rows])]
    home = {channel: number for number, each in enumerate(sets) for channel in each}
    wanted: list[dict[int, np.ndarray]] = [{} for _ in sets]
    forecasters, responses, alike = [], _responses(group), np.ones(len(group.outputs))
    for row, output in enumerate(group.outputs):
        if output in target.cumulative:
            continue
        length = max(len(taps) for _, _, taps in responses[output])
        taps = _by_channel(
            responses[output], length if output in target.ahead else min(length, _LONGEST)
        )
        if lead := target.ahead.get(output):
            noise = sum(spectra.convolve(h, h[::-1])[len(h) - 1 :] for h in taps.values())
            forecasters.append(
                Forecaster(
                    row,
                    [rows[c] for c in taps],
                    lead,
                    spectra.pad(np.asarray(noise), lead + features.block),
                    features,
                )
            )
            continue
        shares = np.bincount([home[c] for c in taps], [h @ h for h in taps.values()])
        alike[row] = spectra.correlation_length(max(taps.values(), key=lambda h: h @ h))
        order = np.argsort(-shares, kind="stable")
        for number in order[: np.searchsorted(np.cumsum(shares[order]), _WORTH * shares.sum()) + 1]:
            none = np.zeros(min(length, _LONGEST))
            wanted[number][row] = spectra.trim(
                np.array([taps.get(c, none) for c in sets[number]]), _TAIL
            )
    correctors = []
    for channels, by_output in zip(sets, wanted):
        if by_output:
            length = max(each.shape[1] for each in by_output.values())
            corrector = Corrector(
                rows=[rows[channel] for channel in channels],
                outputs=list(by_output),
                taps=np.array([spectra.pad(each, length) for each in by_output.values()]),
                learner=Learner(features, len(channels), model is not None),
                rehearsal=_rehearsal(channels, brief, prefilter, features),
            )
            correctors.append(corrector)
    digest = zlib.crc32(model.profile.means.astype(np.float32).tobytes()) + 1 if model else 0
    watched = None
    if wiener:
        filters, probes, noises = wiener
        own = [i for i, stage in enumerate(filters.stages) if stage.outputs[0] in responses]
        watched = watch(group, filters.of(own, group.outputs), probes, noises)
    reach = fir.memory(group.linear.stages)
    gaps = Gaps.of(group, prefilter, brief.spec.outages) if brief.spec.outages else None
    adaptation = Adaptation(features, correctors, forecasters, reach, digest, alike, watched, gaps)
    return dataclasses.replace(group, refiner=adaptation if correctors or forecasters else None)


class Adaptive(ZeroForcingMechanism):
    label = "adaptive"
    plans_exactly = False
    forecasts_alone = True

    def prefilter(self, brief: Brief) -> Prefilter:
        """With a model, it goes part of the way to Wiener's, if that gains enough."""
        if not brief.model or not Wiener().may_reshape(brief):
            return super().prefilter(brief)
        start, loads = zero_forcing(brief.target, brief.bounds)
        search = Search(brief.target, start, loads, brief.model, 0)
        found = search.causal(_ZERO_FORCING_SHARE)
        undone = all(is_invertible(channel.feeds[0].taps) for channel in found.channels)
        if undone and search.error(found) < _WORTHWHILE * search.error(start):
            return found
        return super().prefilter(brief)

    def postfilter(self, brief: Brief, prefilter: Prefilter) -> Postfilter:
        spec, target, count = brief.spec, brief.target, len(prefilter.channels)
        size = _SET if count <= _MANY else _SMALL_SET
        sets = [each.tolist() for each in np.array_split(np.arange(count), -(-count // size))]
        filters = zero_force(range(len(target.expectations)), brief, prefilter)
        wiener = wiener_filters(brief, prefilter, 0) if brief.model else None
        linked = [
            [c for ids, _ in stage.inputs for c in ids]
            for stage in (wiener[0].stages if wiener else ())
        ]
        groups = assemble(brief, prefilter, filters, centred=True, together=sets + linked)
        notes = [
            "The errors planned for adaptive are those of zero-forcing, which is its ceiling. It "
            "learns from the signal as it runs, and `beam-dp evaluate` shows how much it gains."
        ]
        if exact := [
            spec.outputs[output].name
            for output in sorted(set(map(target.owner, target.cumulative)))
        ]:
            notes.append(f"These outputs stay zero-forced: {listing(exact)}.")
        if target.ahead:
            notes.append(
                "A forecast's planned error is its noise alone. With no model, its stderr also "
                "covers what cannot be foreseen."
            )
        return Postfilter(
            tuple(_adapt(g, sets, brief, prefilter, wiener) for g in groups), tuple(notes)
        )


MECHANISM = Adaptive()
