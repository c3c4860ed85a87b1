"""From the linear estimates to what is published: sums within intervals, means, and hiding.

All of it works on private values, so it costs no privacy.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from beam_dp import spectra
from beam_dp.spec.clock import Clock
from beam_dp.spec.types import Output, Scale

EVENTS_UNDER_A_MEAN = 100  # for which a plan gives its error
_LEAST_EVIDENCE = 4.0  # a mean needs a count of so many times the noise on it and on the sum


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """An output's mean square error: `ramp` by period, then its last entry, times `by_hour`."""

    ramp: np.ndarray
    by_hour: np.ndarray | None = None
    settles: bool = True  # a running total's never does
    # For a sum within intervals, `ramp` is by the place in one, and `opening` is for the first.
    intervals: Clock | None = None
    opening: np.ndarray | None = None

    def at(self, clock: Clock, first: int, periods: int) -> np.ndarray:
        if self.intervals is None or self.opening is None:
            return self.ramp.take(np.arange(first, first + periods), mode="clip")
        numbers, places = clock.places_in(self.intervals, first, periods)
        return np.where(
            numbers > 0, *(each.take(places, mode="clip") for each in (self.ramp, self.opening))
        )

    def typical(self, clock: Clock, is_total: bool) -> float:
        if self.intervals is None:
            return float(self.ramp[-1] if self.settles else self.ramp.mean())
        ramp = self.ramp[: max(round(self.intervals.period / clock.period), 1)]
        return float(ramp[-1] if is_total else ramp.mean())


def summed_up(
    parts: Sequence[tuple[np.ndarray, np.ndarray, float]], intervals: Clock, clock: Clock
) -> Uncertainty:
    """Each part has two responses, and the covariance of the noise that they filter."""
    longest = clock.most_within(intervals)
    covariance, opening = np.zeros((2, longest))
    for a, b, power in parts:
        covariance += power * spectra.pad(spectra.convolve(a, b[::-1])[len(b) - 1 :], longest)
        opening += power * np.cumsum(
            np.cumsum(spectra.pad(a, longest)) * np.cumsum(spectra.pad(b, longest))
        )
    ramp = np.cumsum(2 * np.cumsum(covariance) - covariance[0])
    return Uncertainty(np.maximum(ramp, 0), intervals=intervals, opening=opening)


def add_up(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Running sums that start again where a period's place in its interval is 0."""
    sums = np.empty(values.shape)
    for low, high in itertools.pairwise([0, *np.flatnonzero(places == 0), len(places)]):
        np.cumsum(values[:, low:high], axis=1, out=sums[:, low:high])
    return sums


@dataclasses.dataclass(frozen=True, eq=False)
class Finish:
    """The first rows of its input are the outputs, and the others are counts under them."""

    outputs: Sequence[Output]
    under: dict[int, int]  # rows
    scale: Scale | None
    kept: float  # the share of events that bounding is expected to keep

    def apply(self, values: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and standard errors. Both are NaN where there is nothing to publish."""
        values, stderr = values / self.kept, np.sqrt(variance) / self.kept
        for row, output in enumerate(self.outputs):
            count, noise = values[self.under.get(row, row)], stderr[self.under.get(row, row)]
            hidden = None if output.hide_below is None else count < output.hide_below
            if self.scale and output.statistic != "count":
                half = self.scale.most * self.scale.step
                if output.statistic == "mean":
                    faint = count <= np.maximum(
                        _LEAST_EVIDENCE * np.maximum(noise, stderr[row]), 1e-6
                    )
                    count, hidden = (
                        np.where(faint, 1, count),
                        faint if hidden is None else faint | hidden,
                    )
                    values[row] = np.clip(values[row] / count, -1, 1)
                    stderr[row] = np.hypot(stderr[row], values[row] * noise) / count
                values[row] = half * values[row] + self.scale.middle * (output.statistic == "mean")
                stderr[row] *= half
            if output.non_negative:
                np.maximum(values[row], 0, out=values[row])
            if hidden is not None:
                values[row, hidden] = stderr[row, hidden] = np.nan
        return values[: len(self.outputs)], stderr[: len(self.outputs)]

    def errors(self, squares: Sequence[float]) -> list[float]:
        """The outputs' mean square errors, from those of the rows."""
        half, found = self.scale.most * self.scale.step if self.scale else 1, []
        for row, output in enumerate(self.outputs):
            square = squares[row]
            if output.statistic == "mean":  # halfway from the middle of the range to its end
                events = EVENTS_UNDER_A_MEAN * output.terms[0].filter.taps().max()
                square = (square + squares[self.under[row]] / 4) / events**2
            found.append(square * (1 if output.statistic == "count" else half**2) / self.kept**2)
        return found
