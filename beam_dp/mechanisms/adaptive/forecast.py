"""Forecasts with no model, from an output's own zero-forced values.

The value y[t] is the mean count of the latest periods, plus noise. The forecast is a regression of
y[t + lead] on the past of y and on the time of the week. The noise of the two is correlated, by a
known amount, which is taken out. So the forecast is of the counts, and not of the noise.
"""

import dataclasses
import functools

import numpy as np

from beam_dp.mechanisms.adaptive import ridge
from beam_dp.mechanisms.adaptive.features import NEIGHBOURS, Features
from beam_dp.mechanisms.common.group import Learnt
from beam_dp.models.model import HOUR_SLOTS

_HALF_LIFE, _SPREAD_HALF_LIFE = 28, 7  # days
_SLOT_PRIOR = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Forecaster:
    output: int  # as a row of the group
    rows: list[int]  # its channels, likewise
    lead: int
    noise: np.ndarray  # the autocovariance of y's noise, up to `reach`
    features: Features

    @property
    def reach(self) -> int:
        """How many periods before a block it reads."""
        return self.lead + self.features.block

    @functools.cached_property
    def _priors(self) -> tuple[np.ndarray, np.ndarray]:
        (kinds, shares), lags = self.features.profile_priors, np.arange(len(self.features.ranges))
        return np.r_[4 + (lags >= len(lags) // 2), kinds], np.r_[lags + 1.0, shares]

    @functools.cached_property
    def _shared_noise(self) -> np.ndarray:
        """The covariance of each feature with the noise of the later value, in units of that."""
        lagged = self.features.basis[:, 1:] @ self.noise[self.lead : self.reach] / self.noise[0]
        return np.pad(lagged, (0, len(self._priors[0]) - len(lagged)))

    def fresh(self) -> Learnt:
        size = len(self._priors[0])
        return {
            "moments": np.zeros((size + 1, size + 1)),
            "count": np.zeros(1),
            "ridges": np.array([[0.01, 1, 1, 4, 10, 10, 1]]),
            "weights": np.eye(size)[0],  # at first, things stay as they are
            "errors": np.zeros((2, HOUR_SLOTS)),  # the sum of their squares, and their number
        }

    def step(
        self, learnt: Learnt, values: np.ndarray, first: int, known: int, learns: bool
    ) -> tuple[Learnt, np.ndarray, np.ndarray]:
        """`values` begin `reach` periods before the block. Gives forecasts, and their variance."""
        features, lead, unit = self.features, self.lead, self.noise[0] ** 0.5
        n, y, weights = len(values) - self.reach, values / unit, learnt["weights"]
        later = features.clock.times(first, n + lead)  # what each row of x is about
        x = np.c_[features.lagged(np.append(y[1:], 0)[:, None])[:, 0], features.profile(later)]
        forecasts, slots = x @ weights, features.slots(later)
        squares, seen = learnt["errors"] @ NEIGHBOURS
        if seen.any():
            typical = learnt["errors"][0].sum() / learnt["errors"][1].sum()
            variance = ((squares + _SLOT_PRIOR * typical) / (seen + _SLOT_PRIOR))[slots[lead:]]
            variance = np.maximum(variance - 1 + 2 * weights @ self._shared_noise, 0.2 * variance)
        else:
            variance = 1 + forecasts[lead:] ** 2
        if known == n and learns:
            usable = np.arange(first, first + n) >= lead
            learnt = self._update(learnt, np.c_[x[:n], y[-n:]][usable], slots[:n][usable], n)
        return learnt, unit * forecasts[lead:][:known], unit**2 * variance[:known]

    def _update(self, learnt: Learnt, rows: np.ndarray, slots: np.ndarray, periods: int) -> Learnt:
        if not len(rows):
            return learnt
        decay, missed = (
            self.features.decay(periods, _HALF_LIFE),
            rows[:, -1] - rows[:, :-1] @ learnt["weights"],
        )
        moments, count = (
            decay * learnt["moments"] + rows.T @ rows,
            decay * learnt["count"] + len(rows),
        )
        # Neighbouring forecasts err alike, so a row is worth less than one observation.
        worth = 1 / self.lead
        weights, ridges = ridge.fit(
            worth * moments[None, :-1, :-1],
            worth * (moments[None, :-1, -1] - count * self._shared_noise),
            worth * moments[-1, -1:],
            worth * float(count[0]),
            self._priors,
            learnt["ridges"],
            2,
        )
        errors = np.array([np.bincount(slots, each, HOUR_SLOTS) for each in (missed**2, None)])
        return {
            "moments": moments,
            "count": count,
            "ridges": ridges,
            "weights": weights[0],
            "errors": self.features.decay(periods, _SPREAD_HALF_LIFE) * learnt["errors"] + errors,
        }
