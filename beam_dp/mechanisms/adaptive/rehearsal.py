"""Starts a learner from a model, by letting it learn from a signal that the model simulates."""

import dataclasses

import numpy as np

from beam_dp import spectra
from beam_dp.mechanisms.adaptive.learner import Block, Learner
from beam_dp.mechanisms.common.group import Learnt

_BLOCKS = 28  # that are rehearsed; a shorter sample is repeated, with other noise


@dataclasses.dataclass(frozen=True, eq=False)
class Rehearsal:
    counts: np.ndarray  # channels × periods
    means: np.ndarray
    times: np.ndarray
    gains: np.ndarray  # G/σ

    def run(self, learner: Learner) -> Learnt:
        features, learnt, periods = learner.features, learner.fresh(), len(self.times)
        rng, size = np.random.default_rng(0), features.block  # public: no privacy rests on it
        deviations, expected = (
            spectra.convolve(rows, self.gains[:, :periods])[:, :periods].T
            for rows in (self.counts - self.means, self.means)
        )
        profile, slots = features.profile(self.times), features.slots(self.times)
        starts = range(size + periods % size, periods, size)[-_BLOCKS:]
        for _ in range(-(-_BLOCKS // len(starts))):
            signal = deviations + rng.standard_normal(deviations.shape)
            for first in starts:
                rows = slice(first - size, first + size)
                block = Block(signal[rows], expected[rows], profile[rows], slots[first : rows.stop])
                learnt = learner.update(learnt, block, learner.predict(learnt, block))
        return learnt
