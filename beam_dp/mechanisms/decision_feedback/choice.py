"""Chooses a decision-feedback filter by simulation on the public model.

The paper's error formula assumes that past decisions are right, and real loops can be far worse.
So every candidate is run. It is tuned on half of the simulated periods and judged on the rest.
"""

import dataclasses
import itertools

import numpy as np

from beam_dp import spectra
from beam_dp.mechanisms.common import fir
from beam_dp.mechanisms.common.finish import Uncertainty
from beam_dp.mechanisms.common.group import Group
from beam_dp.mechanisms.decision_feedback import simulation
from beam_dp.mechanisms.decision_feedback.filters import feedback_filter
from beam_dp.mechanisms.decision_feedback.loop import LEVELS, Loop
from beam_dp.mechanisms.decision_feedback.postfilter import Feedback
from beam_dp.mechanisms.wiener import blocks as blocking
from beam_dp.mechanisms.wiener.blocks import Block
from beam_dp.mechanisms.wiener.postfilter import by_hour, solve_blocks
from beam_dp.mechanisms.wiener.watch import Watch
from beam_dp.mechanisms.zero_forcing.postfilter import invert
from beam_dp.models.model import HOUR_SLOTS, CountModel
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.types import Spec

_WIENER, _PAPER = np.array([1.0, 0, 0]), np.array([0.0, 1, 1])
_WEIGHTINGS = {"unweighted": "unweighted feedback", "paper": "the paper's weighting"}
_WORTHWHILE = 0.98  # the share of the error that a more complex candidate must get below
_STRETCH = 101  # periods in a row that are all tuned on or all judged


@dataclasses.dataclass(frozen=True)
class _Candidate:
    name: str
    loop: Loop | None
    mix: np.ndarray
    squares: np.ndarray  # squared errors: outputs × copies × judged periods


class _Trial:
    """One simulated run of the linear filters, to which loops can be added."""

    def __init__(
        self, group: Group, block: Block, prefilter: Prefilter, model: CountModel, spec: Spec
    ) -> None:
        delay, m = group.linear.delay, len(block.channels)
        rng = np.random.default_rng(0)  # public: it draws no privacy noise
        self.sample = sample = simulation.draw_sample(block, model, spec.time, rng, 8 * delay + 400)
        self.block, self.values = (
            block,
            model.values if max(map(len, block.pools)) == 1 else "counts",
        )
        deviations = sample.counts - sample.means
        periods = deviations.shape[2]
        gains = blocking.scaled_taps(prefilter, block.channels)
        signal = spectra.convolve(deviations, gains[:, None])[:, :, :periods]
        laplace = prefilter.privacy.noise == "laplace"
        signal += (
            rng.laplace(0, 0.5**0.5, signal.shape) if laplace else rng.standard_normal(signal.shape)
        )

        counts = dataclasses.replace(block, outputs=block.channels, wanted=np.eye(m)[:, :, None])
        if spec.mechanism.forward == "zero_forcing":
            inverses = [invert(gain[: np.flatnonzero(gain)[-1] + 1], None) for gain in gains]
            diagonal = np.array([spectra.pad(row, max(map(len, inverses))) for row in inverses])
            self.forward = np.pad(
                np.eye(m)[:, :, None] * spectra.trim(diagonal, 1e-8), ((0, 0), (0, 0), (delay, 0))
            )
            self.error_spectrum = np.eye(m) / np.abs(blocking.on_grid(gains, 1 << 13))[:, None] ** 2
        else:
            (solution,) = solve_blocks([counts], prefilter, delay)
            self.forward = solution.taps
            self.error_spectrum = solution.problem.error_spectrum(solution.posed)[0]
        self.error_spectrum = self.error_spectrum + 1e-12 * np.eye(m)

        wiener = np.zeros((len(block.outputs), *signal.shape[1:]))
        for stage in group.linear.stages:
            rows = [block.outputs.index(output) for output in stage.outputs]
            columns = [block.channels.index(ids[0]) for ids, _ in stage.inputs]
            wiener[rows] += simulation.filtered(stage.kernel.taps, signal[columns], delay)
        linear = simulation.filtered(self.forward, signal, delay)
        self.estimate = linear + sample.means
        self.truth = simulation.filtered(block.wanted, deviations)
        self.parts = [wiener, simulation.filtered(block.wanted, linear)]
        self.hour_levels = simulation.hour_levels(sample, HOUR_SLOTS)
        self.levels = self.hour_levels[sample.hours]
        index = np.arange(periods)
        usable = index < periods - delay
        self.tuned, self.judged = (usable & (index // _STRETCH % 2 == half) for half in (0, 1))

    def _run(self, loop: Loop) -> tuple[np.ndarray, np.ndarray]:
        linear = np.ascontiguousarray(self.estimate.transpose(1, 2, 0))
        past = np.zeros((len(linear), loop.order, linear.shape[2]))
        corrections, inputs = loop.run(past, linear, self.levels)
        return corrections.transpose(2, 0, 1), inputs.transpose(2, 0, 1)

    def with_loop(self, weighting: str, decisions: str, pure: bool) -> _Candidate:
        m = len(self.block.channels)
        wanted = self.block.wanted if weighting == "paper" else None
        taps, _ = feedback_filter(self.error_spectrum, int(np.clip(256 // m, 8, 64)), wanted)
        spread = (self.sample.counts - self.estimate)[:, :, self.tuned].std(axis=(1, 2))
        loop, inputs = Loop(taps, 8 * spread + 1, self.values), self.estimate
        # Soft decisions change the inputs that they were learnt from, so learn them twice.
        for _ in range(2 if decisions == "soft" else 1):
            if decisions == "soft":
                seen = (each[..., self.tuned] for each in (inputs, self.sample.counts, self.levels))
                loop = dataclasses.replace(loop, soft=simulation.learn_soft_decisions(*seen))
            corrections, inputs = self._run(loop)
        name = f"{decisions} decisions with {_WEIGHTINGS[weighting]}"
        return self.candidate(name, loop, simulation.filtered(self.block.wanted, corrections), pure)

    def candidate(
        self, name: str, loop: Loop | None, corrected: np.ndarray | None, pure: bool
    ) -> _Candidate:
        """The paper's Fû if `pure`; else the best mix per output and level, where it gains."""
        parts = np.array([*self.parts, 0 * self.truth if corrected is None else corrected])
        mix = np.tile((_PAPER if pure else _WIENER)[:, None, None], (1, len(self.truth), LEVELS))
        plain = self._squares(parts, mix)
        if pure:
            return _Candidate(name, loop, mix, plain)
        for output, level in itertools.product(range(len(self.truth)), np.unique(self.levels)):
            chosen = self.tuned & (self.levels == level)
            x = parts[:, output][:, :, chosen].reshape(3, -1)
            missed = self.truth[output][:, chosen].ravel() - x[0]
            # The ridge makes a weight earn its size, and keeps like parts from cancelling.
            ridge = (0.002 * missed @ missed + 1e-12) * np.eye(3)
            change = np.linalg.solve(x @ x.T + ridge, x @ missed)
            mix[:, output, level] += change / max(np.abs(change).max() / 1.5, 1)
        gains = self._squares(parts, mix).sum(axis=(1, 2)) < _WORTHWHILE * plain.sum(axis=(1, 2))
        mix[:, ~gains] = _WIENER[:, None, None]
        return _Candidate(name, loop, mix, self._squares(parts, mix))

    def _squares(self, parts: np.ndarray, mix: np.ndarray) -> np.ndarray:
        errors = np.einsum("kpct,kpt->pct", parts, mix[:, :, self.levels]) - self.truth
        return errors[:, :, self.judged] ** 2


def add_feedback(
    group: Group, block: Block, prefilter: Prefilter, model: CountModel, spec: Spec
) -> tuple[Group, str]:
    """Adds the best candidate to a Wiener group, and says which it was."""
    trial, asked = _Trial(group, block, prefilter, model, spec), spec.mechanism
    weightings = tuple(_WEIGHTINGS) if asked.weighting == "auto" else (asked.weighting,)
    kinds = ("soft", "hard") if asked.decisions == "auto" else (asked.decisions,)
    pure = len(weightings) == len(kinds) == 1
    loops = [trial.with_loop(weighting, kind, pure) for weighting in weightings for kind in kinds]
    best = min(loops, key=lambda candidate: candidate.squares.sum())
    if len(loops) == 4:
        open_loop = trial.candidate(
            "soft decisions on the outputs, with no feedback", None, None, False
        )
        if best.squares.sum() > _WORTHWHILE * open_loop.squares.sum():
            best = open_loop
    hours = trial.sample.hours[trial.judged]
    errors = [
        Uncertainty(error.ramp, by_hour(squares, hours) / max(error.ramp[-1], 1e-300))
        for error, squares in zip(
            group.linear.errors, best.squares[:, trial.sample.as_modelled].mean(axis=1)
        )
    ]
    group = dataclasses.replace(group, linear=dataclasses.replace(group.linear, errors=errors))
    if (best.mix == _WIENER[:, None, None]).all():
        return group, "the Wiener filter alone, as no decisions did better"
    identity = fir.Kernel(np.ones((1, 1, 1)))
    feedback = Feedback(
        forward=fir.matrix_stage(block.channels, block.channels, trial.forward),
        means=[
            fir.weighted_stage(channel, pool, [1.0] * len(pool), identity)
            for channel, pool in zip(block.channels, block.pools)
        ],
        target=fir.matrix_stage(block.outputs, block.channels, block.wanted),
        loop=best.loop,
        levels=trial.hour_levels,
        mix=best.mix,
    )
    assert isinstance(group.refiner, Watch)
    watch = dataclasses.replace(group.refiner, inner=feedback)
    return dataclasses.replace(group, refiner=watch), best.name
