"""Pre-filters for a Wiener post-filter: the smoother's, a blend, and the causal optimum."""

import dataclasses

import numpy as np

from beam_dp import spectra
from beam_dp.mechanisms.common.target import Target
from beam_dp.mechanisms.wiener import blocks as blocking
from beam_dp.mechanisms.wiener import smoother
from beam_dp.mechanisms.zero_forcing import factor
from beam_dp.models.model import CountModel
from beam_dp.privacy.prefilter import Channel, Feed, Prefilter, calibrate

_ZERO_FORCING_SHARE = 0.3
# The optimum may stop measuring a zone that the model can infer from others. Keeping this much
# of zero-forcing's G leaves every zone in the signal, for when the model turns out to be wrong.
_KEPT_SHARE = 0.02
_SEARCH_STEPS = 40
_SEARCH_WORK = 4e7  # matrix entries on the grid, times steps: it bounds the time of a design


class Search:
    """Looks for a G that costs the same privacy as the zero-forcing one and errs less."""

    def __init__(
        self,
        target: Target,
        start: Prefilter,
        loads: list[np.ndarray],
        model: CountModel,
        delay: int,
    ) -> None:
        self._start = start
        blocks = blocking.independent_blocks(target, start, model)
        self._length = blocking.filter_length(blocks, delay)
        self._size = size = 4 * self._length
        self._stacks = blocking.stack_alike(blocks)
        self._gain = self._response(start)
        self._problems = [
            blocking.problem_of(s, blocking.stacked(s, self._gain), size, delay)
            for s in self._stacks
        ]
        self._taps = [
            np.zeros((len(p.wanted), self._length, *p.wanted.shape[2:])) for p in self._problems
        ]
        privacy = start.privacy
        events = [
            sum(privacy.events_per_visit[z] for z in c.feeds[0].zones) for c in start.channels
        ]
        self._cost = np.array([k**2 * factor.load_spectrum(w, size) for k, w in zip(events, loads)])
        # With a limit on zones the channels do not trade privacy: each keeps its own share.
        self._shared = (privacy.zones_per_person or np.inf) >= len(start.zones)
        self._cost /= self._spent(np.abs(self._gain.T) ** 2)

    def _response(self, prefilter: Prefilter) -> np.ndarray:
        return blocking.on_grid(
            blocking.scaled_taps(prefilter, range(len(prefilter.channels))), self._size
        )

    def _pool(self, per_channel: np.ndarray) -> np.ndarray:
        return (per_channel.sum(keepdims=True) if self._shared else per_channel)[:, None]

    def _spent(self, power: np.ndarray) -> np.ndarray:
        return self._pool(spectra.grid_mean(self._cost * power))

    def _unstack(self, parts: list[np.ndarray]) -> np.ndarray:
        """(block, frequency, channel) arrays as one of (all channels, frequency)."""
        whole = np.zeros(self._cost.shape, parts[0].dtype)
        for stack, part in zip(self._stacks, parts):
            whole[[block.channels for block in stack]] = part.swapaxes(1, 2)
        return whole

    def water_filling(self) -> np.ndarray:
        """The smoother's |G|²/σ², were the zones uncorrelated."""
        wanted = self._unstack([(np.abs(p.wanted) ** 2).sum(axis=2) for p in self._problems])
        power = self._unstack([np.einsum("bfmm->bfm", p.spectrum).real for p in self._problems])
        if self._shared:
            return smoother.water_filling(wanted, power, self._cost)
        rows = zip(wanted[:, None], power[:, None], self._cost[:, None])
        return np.vstack([smoother.water_filling(*row) for row in rows])

    def smoother_optimum(self) -> tuple[np.ndarray, float]:
        """The smoother's |G|²/σ², and a lower bound on the error of any linear post-filter."""
        blocks = [
            (problem.wanted, problem.spectrum, blocking.stacked(stack, self._cost.T))
            for stack, problem in zip(self._stacks, self._problems)
        ]
        xs, _, bound = smoother.correlated_optimum(blocks, 2e-3, max(4 * self._affordable(), 20))
        return self._unstack(xs), bound

    def _affordable(self) -> int:
        return min(
            int(_SEARCH_WORK / sum(p.spectrum.size + p.wanted.size for p in self._problems)),
            _SEARCH_STEPS,
        )

    def blend(self, power: np.ndarray, share: float) -> np.ndarray:
        power = power / np.maximum(self._spent(power), 1e-300)
        return (1 - share) * power + share * np.abs(self._gain.T) ** 2

    def _error(self, gain: np.ndarray, tolerance: float) -> tuple[float, np.ndarray]:
        error, slopes = 0.0, []
        for i, (stack, problem) in enumerate(zip(self._stacks, self._problems)):
            problem = dataclasses.replace(problem, gain=blocking.stacked(stack, gain))
            self._taps[i] = problem.solve(self._taps[i], tolerance)
            error += float(problem.errors(self._taps[i]).sum())
            slopes.append(problem.gradient(self._taps[i]))
        return error, self._unstack(slopes)

    def error(self, prefilter: Prefilter) -> float:
        return self._error(self._response(prefilter), 1e-4)[0]

    def causal_optimum(self, power: np.ndarray) -> np.ndarray:
        """Descends on the causal error from `power`. Moving G's cepstrum keeps it minimum phase."""
        from scipy.optimize import minimize  # slow to import

        start = spectra.causal_cepstrum(power)[:, : self._length]
        if self._affordable() < 3:
            return power
        # A channel's pull on the error goes with its share, so this evens out the curvature.
        scale = np.sqrt(spectra.grid_mean(self._cost * power) + 1e-6)[:, None]

        def gain_of(parameters: np.ndarray) -> np.ndarray:
            gain = np.exp(np.fft.rfft(start + parameters.reshape(start.shape) / scale, self._size))
            return gain / np.sqrt(self._spent(np.abs(gain) ** 2))

        def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            gain = gain_of(parameters)
            error, slope = self._error(gain.T, 1e-5)
            rescaling = self._pool(spectra.grid_mean(slope.real)) * self._cost * np.abs(gain) ** 2
            gradient = np.fft.irfft(slope.conj() - rescaling)[:, : self._length]
            return float(np.log(error)), (gradient / scale / error).ravel()

        options = {"maxfun": self._affordable(), "maxiter": self._affordable(), "ftol": 1e-4}
        best = minimize(
            objective, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
        )
        return np.abs(gain_of(best.x)) ** 2

    def prefilter(self, power: np.ndarray) -> Prefilter:
        """The calibrated integer pre-filter with this |G|²/σ²."""
        channels = []
        for channel, taps in zip(
            self._start.channels, spectra.minimum_phase(power, 2 * self._length)
        ):
            integers = factor.to_integers(spectra.trim(taps, 1e-3))
            # A channel that the optimum all but switches off keeps a noise that can be drawn.
            sigma = min(factor.TAP_NORM / float(np.linalg.norm(taps)), 1e3 * channel.sigma, 2.0**36)
            channels.append(Channel((Feed(channel.feeds[0].zones, integers),), sigma))
        return calibrate(channels, self._start.privacy)

    def causal(self, share: float) -> Prefilter:
        """The causal optimum, with this share of zero-forcing's G."""
        start = self.blend(self.water_filling(), _ZERO_FORCING_SHARE)
        return self.prefilter(self.blend(self.causal_optimum(start), share))

    def best(self, kind: str) -> Prefilter:
        if kind == "causal":
            # The search only approximates the cost of repeat visits, so check the outcome.
            return min(self.causal(_KEPT_SHARE), self._start, key=self.error)
        power = self.smoother_optimum()[0] if self._shared else self.water_filling()
        return self.prefilter(self.blend(power, _ZERO_FORCING_SHARE if kind == "blended" else 1e-4))
