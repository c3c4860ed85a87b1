"""The zero-forcing post-filter H = FG⁻¹, built from the integer G that really runs."""

import functools
from collections.abc import Sequence

import numpy as np

from beam_dp import spectra
from beam_dp.convolution import fft_size
from beam_dp.errors import BeamDpError
from beam_dp.mechanisms.base import Brief
from beam_dp.mechanisms.common.assembly import Filters
from beam_dp.mechanisms.common.finish import Uncertainty, summed_up
from beam_dp.mechanisms.common.fir import Kernel, Stage, weighted_stage
from beam_dp.mechanisms.common.target import Shape, Target
from beam_dp.mechanisms.zero_forcing.factor import LONGEST_INVERSE
from beam_dp.mechanisms.zero_forcing.totals import Reconciler
from beam_dp.privacy.prefilter import Prefilter

_TAIL = 1e-8


class ZeroForcing:
    """Makes the stages of one output at a time, and shares the work between like outputs."""

    def __init__(self, target: Target, prefilter: Prefilter, periods: int | None) -> None:
        self._periods, self._target = periods, target
        self._taps = {id(c.feeds[0].taps): c.feeds[0].taps for c in prefilter.channels}
        # output → (shape, G) → the channels and their weights
        self._rows: dict[int, dict[tuple[Shape, int], list[tuple[int, float]]]] = {}
        for number, channel in enumerate(prefilter.channels):
            (feed,) = channel.feeds
            column = {} if number in prefilter.totals else target.columns.get(feed.zones[0], {})
            for output, (weight, shape) in column.items():
                row = self._rows.setdefault(output, {})
                row.setdefault((shape, id(feed.taps)), []).append((number, weight * channel.sigma))
        self._inverse = functools.cache(lambda name: invert(self._taps[name], periods))
        self._response = functools.cache(self._make_response)
        self._kernel = functools.cache(lambda response: Kernel(response.taps[None, None, :periods]))
        self._error = functools.cache(self._make_error)
        self._summed_up = functools.cache(
            lambda parts, longer: summed_up(
                [(a.taps, b.taps, c) for a, b, c in parts], longer, target.clock
            )
        )
        self._sigmas = sigmas = np.array([channel.sigma for channel in prefilter.channels])
        members = np.zeros((len(sigmas), len(prefilter.totals)))
        self._residuals = []  # each total less its parts, in units of the total's noise
        for column_, (total, parts) in enumerate(prefilter.totals.items()):
            members[parts, column_] = 1
            mix = [total, *parts], [1.0, *(-sigmas[parts] / sigmas[total]).tolist()]
            self._residuals.append(([mix], float(sigmas[total])))
        self._members = members
        self._spread = Reconciler(members, sigmas**2, sigmas[list(prefilter.totals)] ** 2).spread()

    def _make_response(self, shape: Shape, name: int) -> Shape:
        taps = spectra.convolve(shape.response(), self._inverse(name))
        if shape.horizon or len(self._taps[name]) == self._periods:
            taps = taps[: self._periods]
        return Shape(taps if shape.horizon else spectra.trim(taps, _TAIL))

    @staticmethod
    def _make_error(parts: Sequence[tuple[Shape, Shape, float]], total: bool) -> Uncertainty:
        """Each part has two responses, and the covariance of the noise that they filter."""
        length = max(len(response.taps) for response, _, _ in parts)
        products = (
            power * spectra.pad(a.taps, length) * spectra.pad(b.taps, length)
            for a, b, power in parts
        )
        ramp = np.cumsum(sum(products))
        # A plan travels in the job's graph, so drop the long stretch that no longer changes.
        rising = length if total else np.searchsorted(ramp, (1 - 1e-6) * ramp[-1]) + 1
        return Uncertainty(ramp[:rising], settles=not total)

    def output(self, number: int) -> tuple[list[Stage], Uncertainty]:
        stages, parts, shared = [], [], []
        for (shape, name), weighted in self._rows[number].items():
            response, (channels, weights) = self._response(shape, name), zip(*weighted)
            stages.append(weighted_stage(number, channels, weights, self._kernel(response)))
            parts.append((response, response, sum(weight**2 for weight in weights)))
            overlap = (self._sigmas[list(channels)] * weights) @ self._members[list(channels)]
            if overlap.any():
                shared.append((response, overlap, np.linalg.solve(self._spread, overlap)))
        for response, _, gains in shared:
            parts += [(response, other, -float(gains @ overlap)) for other, overlap, _ in shared]
            stages += [
                Stage([number], mix, self._kernel(response), float(gain) * sigma)
                for (mix, sigma), gain in zip(self._residuals, gains)
                if gain
            ]
        if intervals := self._target.intervals.get(number):
            return stages, self._summed_up(tuple(parts), intervals)
        total = any(shape.horizon for shape, _ in self._rows[number])
        return stages, self._error(tuple(parts), total)


def is_invertible(taps: np.ndarray) -> bool:
    return bool(taps[0]) and spectra.has_stable_inverse(np.fft.rfft(taps, fft_size(64 * len(taps))))


def invert(taps: np.ndarray, periods: int | None) -> np.ndarray:
    """The taps of 1/G. A G that spans the whole release needs no more than that."""
    if len(taps) == periods:
        return spectra.series_inverse(taps, periods)
    if not is_invertible(taps):
        raise BeamDpError(
            "This signal's pre-filter was made for a model and cannot be undone without one. "
            "Pass --model, and use the wiener or decision_feedback mechanism."
        )
    return spectra.series_inverse(taps, LONGEST_INVERSE)


def zero_force(outputs: Sequence[int], brief: Brief, prefilter: Prefilter) -> Filters:
    filters = Filters()
    if outputs:
        designer = ZeroForcing(brief.target, prefilter, brief.spec.time.periods)
        for output in outputs:
            stages, filters.errors[output] = designer.output(output)
            filters.stages += stages
    return filters
