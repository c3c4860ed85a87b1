"""Checks a model against the signal, and widens `stderr` once it no longer fits.

A linear post-filter errs by (F − HG)x, which the model predicts, and by the noise Hw, which is
known. The first part shows in the signal r, as q = (F − HG)·G⁻¹·r plus noise of known variance.

- Each channel's level over the last days is compared with the model's. The bias that a change of
  level causes is worked out for every period, and busier traffic also varies more.
- If what is left of q is still clearly larger than expected, the excess is added too.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from beam_dp import spectra
from beam_dp.convolution import fft_size
from beam_dp.mechanisms.common import fir
from beam_dp.mechanisms.common.fir import Stage
from beam_dp.mechanisms.common.group import Draft, Group, GroupState, Learnt, Linear, Refiner
from beam_dp.spec.clock import DAY, WEEK

_DAYS, _WINDOW = 2, (192, 1 << 13)
_FAINT = 0.02  # below this share of its mean power, G is not undone
_USUAL, _NOTABLE = 0.1, 0.5  # changes of level: one that the plan covers, and one to tell of
_PRIOR = 10.0  # the weight of "no change", in units of the noise's variance
_DOUBT, _SURE = 2.0, 6.0  # standard errors of the mean of q²
_STEP, _LARGEST = 2.0**-16, 2.0**24  # of terms that are usually near 1, so that sums are exact


def probe(misfit: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The taps that give q, from those of F − HG and of G."""
    misfit = spectra.trim(misfit, 0.02)
    size = fft_size(8 * max(misfit.shape[2], min(gains.shape[1], 1 << 14)))
    power = np.abs(spectra.frequency_response(gains, size)) ** 2
    inverse = spectra.minimum_phase(1 / (power + _FAINT * power.mean(1, keepdims=True)), size // 4)
    return spectra.trim(spectra.convolve(misfit, inverse), 0.02)


@dataclasses.dataclass(frozen=True, repr=False)
class Misfit:
    bias: np.ndarray  # by how much Wiener's values are too low
    variance: np.ndarray  # how much more they vary than planned; less in quieter traffic
    notable: int  # the number of periods of which the operator should hear


@dataclasses.dataclass(frozen=True, eq=False)
class Watch:
    stages: Sequence[Stage]  # q
    planned: Linear  # Wiener's errors
    noise: np.ndarray  # per output: the variance of Hw, and of q's noise
    alike: np.ndarray  # for about so many periods, q stays alike
    shares: list[tuple[list[int], list[int], np.ndarray]]  # outputs, channels, and their weights
    size: np.ndarray  # per channel: about the largest signal that the model expects
    window: int
    inner: Refiner | None = None

    @property
    def memory(self) -> int:
        own = fir.memory(self.stages) + 2 * self.window
        return max(own, self.inner.memory if self.inner else 0)

    def recall(self, group: Group, saved: Sequence[GroupState]) -> Learnt:
        return self.inner.recall(group, saved) if self.inner else {}

    def refine(self, group: Group, learnt: Learnt, draft: Draft) -> tuple[Learnt, Draft]:
        if self.inner:
            learnt, draft = self.inner.refine(group, learnt, draft)
        found = self.check(group, draft, draft.first)
        variance = draft.variance + found.bias**2 + np.maximum(found.variance, 0)
        return learnt, dataclasses.replace(draft, variance=variance, misfits=found.notable)

    def _sums(self, terms: np.ndarray) -> np.ndarray:
        """Over the window that ends at each period."""
        sums = np.cumsum(np.rint(np.clip(terms, -_LARGEST, _LARGEST) / _STEP).astype(np.int64), -1)
        sums[..., self.window :] -= sums[..., : -self.window].copy()
        return sums * _STEP

    def check(self, group: Group, draft: Draft, first: int) -> Misfit:
        """From period `first` on."""
        assert draft.expected is not None
        due, earlier = draft.first + draft.values.shape[1] - first, min(self.window, first)
        r, usual = draft.centred / self.size[:, None], draft.expected / self.size[:, None]
        seen, weight = self._sums(np.array([r * usual, usual**2])) * self.size[:, None] ** 2
        # A channel that says little about its level is taken to have moved with the others.
        common = functools.reduce(np.add, seen) / (functools.reduce(np.add, weight) + _PRIOR)
        change = (seen + _PRIOR**2 * common) / (weight + _PRIOR**2)
        change = np.maximum(change - np.clip(change, -_USUAL, _USUAL), -1) / (1 - _USUAL)
        shifted = change * draft.expected
        bias, q = (
            fir.run_stages(self.stages, rows, group.channels, group.outputs, earlier + due)
            for rows in (shifted, draft.centred - shifted)
        )
        level = np.ones(q.shape)
        for outputs, channels, weights in self.shares:
            for channel, column in zip(channels, weights.T):
                level[outputs] += column[:, None] * change[channel, -q.shape[1] :]
        planned = group.variance(self.planned, first - earlier, earlier + due)
        varying = np.maximum(planned - self.noise[0, :, None], 0)
        busier = varying * (np.maximum(level, 1) ** 2 - 1)
        expected = varying + busier + self.noise[1, :, None] + 1e-3 * planned + 1e-300
        count = np.minimum(np.arange(due) + first + 1, self.window)
        over = self._sums(q**2 / expected)[:, earlier:] / count - 1
        doubt = np.sqrt(2 * self.alike[:, None] / count)
        left = np.clip(over / doubt - _DOUBT, 0, 1) * over * expected[:, earlier:]
        bias, extra, planned = bias[:, earlier:], busier[:, earlier:] + left, planned[:, earlier:]
        # A long weekend is no reason to speak up: the level must be off for two windows in a row.
        before = np.pad(level - 1, ((0, 0), (self.window - earlier, 0)))[:, :due]
        lasting = np.minimum(np.abs(level[:, earlier:] - 1), np.abs(before)) > _NOTABLE
        told = (
            (lasting | (over > _SURE * doubt))
            & (bias**2 + extra > planned)
            & (count == self.window)
        )
        quieter = (varying * np.maximum(1 - level, 0))[:, earlier:]
        return Misfit(bias, extra - quieter, int(told.any(axis=0).sum()))


def watch(group: Group, linear: Linear, probes: Sequence[Stage], noises: dict[int, float]) -> Watch:
    """For the Wiener filter `linear`. `noises` has each output's variance of Hw."""
    prior, rows = group.prior, {output: row for row, output in enumerate(group.outputs)}
    assert prior
    stages = [stage for stage in probes if stage.outputs[0] in rows]
    grid = fft_size(2 * (fir.memory(stages) + 1))
    power, shares = np.zeros((len(rows), grid // 2 + 1)), []
    for stage in stages:
        response = np.abs(spectra.frequency_response(stage.kernel.taps, grid)) ** 2
        power[outputs := [rows[output] for output in stage.outputs]] += response.sum(axis=1)
        channels = np.searchsorted(group.channels, [ids[0] for ids, _ in stage.inputs]).tolist()
        shares.append((outputs, channels, spectra.grid_mean(response)))
    noise = np.maximum(spectra.grid_mean(power), 1e-150)
    alike, week = (
        spectra.grid_mean(power**2) / noise**2,
        min(WEEK // prior.clock.period + 1, 1 << 14),
    )
    return Watch(
        stages=stages,
        planned=linear,
        noise=np.array([[noises.get(output, 0) for output in group.outputs], noise]),
        alike=np.maximum(alike, 1),
        shares=[(o, c, weights / noise[o, None]) for o, c, weights in shares],
        size=np.abs(prior.run(prior.signal, group.channels, week, week)).max(axis=1) + 1,
        window=int(np.clip(_DAYS * DAY / prior.clock.period, *_WINDOW)),
    )
