"""Simulated runs on the public model, on which decision feedback is tuned and judged."""

import dataclasses

import numpy as np

from beam_dp import spectra
from beam_dp.mechanisms.decision_feedback.loop import KNOTS, LEVELS, SoftDecisions
from beam_dp.mechanisms.wiener.blocks import Block
from beam_dp.models.model import CountModel, Dynamics
from beam_dp.spec.clock import WEEK, Clock

_SERIES = 32  # channels times copies
_PERIODS = (4096, 16_384)
# Traffic drifts between a history and a release, and decisions that were tuned to one level
# suffer more from that than a linear filter does. So copies of the history are thinned and swollen.
_TRAFFIC = (1.0, 1.3, 0.75)
_KNOT_PRIOR = 20  # samples' worth of weight that "change nothing" has at each knot


@dataclasses.dataclass(frozen=True)
class Sample:
    """Counts (channels × copies × periods), their expected values, and their hour slots."""

    counts: np.ndarray
    means: np.ndarray
    times: np.ndarray
    hours: np.ndarray
    as_modelled: np.ndarray  # the copies whose traffic is unchanged


def draw_sample(
    block: Block, model: CountModel, clock: Clock, rng: np.random.Generator, least: int
) -> Sample:
    """The held-out history if the model has enough of it, else counts drawn from the model."""
    copies, held = max(_SERIES // len(block.channels), len(_TRAFFIC)), model.holdout
    if held and held.counts.shape[1] >= least:
        seen, means = block.pooled(held.counts), block.pooled(held.profile.at(held.times))
        traffic = np.resize(_TRAFFIC if model.values == "counts" else 1.0, copies)
        changes = [np.sign(f - 1) * rng.binomial(np.maximum(seen, 0), abs(f - 1)) for f in traffic]
        counts = seen[:, None] + np.stack(changes, axis=1)
        return Sample(
            counts, means[:, None], held.times, held.profile.hour_slots(held.times), traffic == 1
        )
    times = clock.times(0, max(int(np.clip(WEEK // clock.period, *_PERIODS)), least))
    means = model.profile.at(times)
    counts = np.zeros((len(means), copies, len(times)))
    for group in block.groups:
        zones = list(group.zones)
        counts[zones] = _draw_counts(group, means[zones], model.values, copies, rng)
    return Sample(
        block.pooled(counts),
        block.pooled(means)[:, None],
        times,
        model.profile.hour_slots(times),
        np.ones(copies, bool),
    )


def _draw_counts(
    group: Dynamics, means: np.ndarray, values: str, copies: int, rng: np.random.Generator
) -> np.ndarray:
    """Follows the autoregression, with innovations that keep every count a possible value."""
    (m, periods), order = means.shape, group.order
    weights = group.matrices()[:0:-1].swapaxes(1, 2).reshape(-1, m)
    shocks = rng.multivariate_normal(
        np.zeros(m), group.covariance, (periods, copies), method="eigh"
    )
    shocks /= np.sqrt(np.maximum(group.covariance.diagonal(), 1e-30))
    variance = np.maximum(group.covariance.diagonal() - 1 / 6, 0)  # rounding adds a sixth
    deviations = np.zeros((copies, order + periods, m))
    for t, mean in enumerate(means.T):
        expected = mean + deviations[:, t : t + order].reshape(copies, -1) @ weights
        if values == "counts":
            # Log-normal with this mean and variance, rounded at random so that the mean holds.
            level = np.maximum(expected, 1e-3)
            spread = np.sqrt(np.log1p(variance / level**2))
            drawn = np.floor(
                level * np.exp(spread * (shocks[t] - spread / 2)) + rng.random(level.shape)
            )
        else:
            low = -1.0 if values == "sign" else 0.0
            drawn = np.where(rng.uniform(low, 1, expected.shape) < expected, 1.0, low)
        deviations[:, t + order] = drawn - mean
    return deviations[:, order:].transpose(2, 0, 1) + means[:, None]


def filtered(taps: np.ndarray, series: np.ndarray, delay: int = 0) -> np.ndarray:
    """A matrix filter applied to (inputs × copies × periods), moved `delay` periods earlier."""
    return spectra.pad(spectra.convolve_matrices(taps, series)[:, :, delay:], series.shape[2])


def hour_levels(sample: Sample, slots: int) -> np.ndarray:
    """Sorts the hour slots into levels of equal length, by the traffic expected in them."""
    seen = np.bincount(sample.hours, minlength=slots)
    traffic = np.bincount(sample.hours, sample.means.sum(axis=(0, 1)), slots) / np.maximum(seen, 1)
    traffic = np.where(seen, traffic, sample.means.sum(axis=0).mean()).round(6)
    quieter = (traffic[None, :] < traffic[:, None]) @ seen
    return np.minimum(quieter * LEVELS // seen.sum(), LEVELS - 1)


def learn_soft_decisions(
    inputs: np.ndarray, counts: np.ndarray, levels: np.ndarray
) -> SoftDecisions:
    """The mean of count − input near each knot. It learns, for one, that nights are empty."""
    shape = (LEVELS, len(counts))
    soft = SoftDecisions(np.zeros(shape), np.ones(shape), np.zeros((*shape, KNOTS)))
    for level in np.unique(levels):
        for channel in range(len(counts)):
            seen = inputs[channel][:, levels == level].ravel()
            missed = counts[channel][:, levels == level].ravel() - seen
            low, high = np.quantile(seen, [0.002, 0.998])
            step = max(high - low, 1e-6) / (KNOTS - 1)
            place = np.clip((seen - low) / step, 0, KNOTS - 1)
            weights = np.maximum(1 - np.abs(place - np.arange(KNOTS)[:, None]), 0)
            soft.low[level, channel], soft.step[level, channel] = low, step
            soft.shifts[level, channel] = weights @ missed / (weights.sum(axis=1) + _KNOT_PRIOR)
    return soft
