"""Runs the adaptive filter on top of a zero-forcing group.

What is learnt changes only between blocks. A block that is still open is worked out afresh at
every step, at its full length and with zeros for what has not come, so any split gives the same
bits and no value depends on a later one.

The guard publishes Hr − g·c, with g = (the running mean of d)/(that of c²), held within 0 and 1.
That is the share of c with the least error, so a wrong predictor falls back to zero-forcing. The
variance is zero-forcing's, less g·d.

With a model, that is then mixed with the Wiener filter's value, at the level of the last
days. The two err differently, so the mix
beats both while the model holds. Wiener's share falls as the two drift apart.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from beam_dp.convolution import lead_in
from beam_dp.mechanisms.adaptive.correction import Corrector
from beam_dp.mechanisms.adaptive.features import Features
from beam_dp.mechanisms.adaptive.forecast import Forecaster
from beam_dp.mechanisms.adaptive.gaps import Gaps
from beam_dp.mechanisms.adaptive.learner import Block
from beam_dp.mechanisms.common import fir
from beam_dp.mechanisms.common.group import Draft, Group, GroupState, Learnt, Linear
from beam_dp.mechanisms.wiener.watch import Watch

VERSION = 1  # of what is learnt
_GUARD_HALF_LIFE, _MIX_HALF_LIFE = 2, 1  # blocks
_SAMPLES = 24  # a half-life is longer where it would hold fewer independent errors
_MOST_WIENER, _AGREEMENT, _MOST_APART = 0.9, 0.6, 1.5
_MOST_GAIN = 0.25  # that the variance is credited with for the mix
_LEAST_VARIANCE = 0.03  # as a share of zero-forcing's


def _part(learnt: Learnt, name: str) -> Learnt:
    return {key[len(name) :]: value for key, value in learnt.items() if key.startswith(name)}


def _named(learnt: Learnt, name: str) -> Learnt:
    return {name + key: value for key, value in learnt.items()}


@dataclasses.dataclass(frozen=True, eq=False)
class Adaptation:
    features: Features
    correctors: Sequence[Corrector]
    forecasters: Sequence[Forecaster]
    reach: int  # of zero-forcing's stages
    model: int  # a digest of the model's profile, or 0
    alike: np.ndarray  # per output: for about so many periods, its error stays alike
    wiener: Watch | None
    gaps: Gaps | None

    @property
    def memory(self) -> int:
        forecasts = (each.reach + self.reach for each in self.forecasters)
        wiener = (
            max(fir.memory(self.wiener.planned.stages), self.wiener.memory) if self.wiener else 0
        )
        return self.features.block + max(self.features.block, self.reach, wiener, *forecasts)

    def _signature(self) -> np.ndarray:
        return np.array([VERSION, self.model, *(each.taps.shape[2] for each in self.correctors)])

    def recall(self, group: Group, saved: Sequence[GroupState]) -> Learnt:
        """With another model, the signal is centred otherwise, and learning starts again."""
        for state in saved:
            same = np.array_equal(state.learnt.get("adaptive", ()), self._signature())
            if same and np.array_equal(state.channels, group.channels):
                return state.learnt
        return {}

    def _fresh(self, group: Group, first: int) -> Learnt:
        learnt = {
            "adaptive": self._signature(),
            "block": np.array([first, 0]),  # the open block's first period, and the periods learnt
            "guard": np.zeros((2, len(group.outputs))),
            "mix": np.zeros((4, len(group.outputs))),
        }
        parts: list[Corrector | Forecaster] = [*self.correctors, *self.forecasters]
        for number, each in enumerate(parts):
            learnt |= _named(each.fresh(), f"{number}/")
        return learnt

    def refine(self, group: Group, learnt: Learnt, draft: Draft) -> tuple[Learnt, Draft]:
        learnt = dict(learnt or self._fresh(group, draft.first))
        (origin, age), stop = learnt["block"].tolist(), draft.first + draft.values.shape[1]
        run, first = _Run(self, group, draft, origin, learnt), origin
        while first < stop:
            size = self.features.block_at(age)
            run.block(first, size, min(size, stop - first))
            if first + size > stop:
                break
            first, age = first + size, age + size
        values, variance = run.result[:, :, draft.first - origin :]
        learnt = run.learnt() | {"block": np.array([first, age])}
        return learnt, dataclasses.replace(draft, values=values, variance=variance)


class _Run:
    """One step's work, from `origin`, where the open block begins."""

    def __init__(
        self, adaptation: Adaptation, group: Group, draft: Draft, origin: int, learnt: Learnt
    ) -> None:
        self._own, self._origin, self._learnt = adaptation, origin, learnt
        count = len(adaptation.correctors) + len(adaptation.forecasters)
        self._parts = [_part(learnt, f"{number}/") for number in range(count)]
        stop, lead = draft.first + draft.values.shape[1], adaptation.features.block

        def filtered(
            stages: Sequence[fir.Stage], outputs: Sequence[int], periods: int
        ) -> np.ndarray:
            made = fir.run_stages(
                stages, draft.centred, group.channels, outputs, min(periods, stop)
            )
            return lead_in(made, 1, periods)

        def estimate(linear: Linear) -> np.ndarray:
            values = filtered(linear.stages, group.outputs, stop - origin)
            return np.array([values, group.variance(linear, origin, stop - origin)])

        is_new = origin == draft.first
        self.result = np.array([draft.values, draft.variance]) if is_new else estimate(group.linear)
        self._wiener = None  # its values, its planned variance, and what the signal adds to that
        if watch := adaptation.wiener:
            (values, planned), found = estimate(watch.planned), watch.check(group, draft, origin)
            self._wiener = np.array([values + found.bias, planned, found.variance])
        self._signal, self._expected = lead_in(draft.centred, 1, stop - origin + lead), None
        if draft.expected is not None:
            self._expected = lead_in(draft.expected, 1, stop - origin + lead)
        gaps, periods = adaptation.gaps, stop - origin + lead
        self._lost = (
            lead_in(gaps.lost(group, stop, min(periods, stop)), 1, periods) if gaps else None
        )
        self._plain = []  # what each forecaster reads
        for each in adaptation.forecasters:
            output = group.outputs[each.output]
            stages = [stage for stage in group.linear.stages if output in stage.outputs]
            self._plain.append(filtered(stages, [output], stop - origin + each.reach))

    def learnt(self) -> Learnt:
        for number, part in enumerate(self._parts):
            self._learnt |= _named(part, f"{number}/")
        return self._learnt

    def block(self, first: int, size: int, known: int) -> None:
        features, lead, at = self._own.features, self._own.features.block, first - self._origin
        times, result = (
            features.clock.times(first - lead, lead + size),
            self.result[:, :, at : at + known],
        )
        profile, slots = features.profile(times), features.slots(times[lead:])
        found = np.zeros(result.shape)
        for number, corrector in enumerate(self._own.correctors):
            expected, lost = (
                None if each is None else _rows(each, corrector.rows, at, lead + size)
                for each in (self._expected, self._lost)
            )
            signal = _rows(self._signal, corrector.rows, at, lead + size)
            block = Block(signal, expected, profile, slots, lost)
            self._parts[number], share = corrector.step(self._parts[number], block, known)
            found[:, corrector.outputs] += share
        squares, explained = self._running(
            "guard", [found[0] ** 2, found[1]], _GUARD_HALF_LIFE, size
        )
        found *= np.clip(explained / np.maximum(squares, 1e-300), 0, 1)
        result[0] -= found[0]
        result[1] = np.clip(result[1] - found[1], _LEAST_VARIANCE * result[1], 1.5 * result[1])
        if self._wiener is not None:
            self._mix(result, self._wiener[:, :, at : at + known], size)
        for number, each in enumerate(self._own.forecasters, len(self._own.correctors)):
            recent = _rows(
                self._plain[number - len(self._own.correctors)], [0], at, each.reach + size
            )
            whole = self._lost is None or not self._lost[each.rows, at : at + lead + size].any()
            self._parts[number], *forecast = each.step(
                self._parts[number], recent[:, 0], first, known, whole
            )
            result[:, each.output] = forecast

    def _mix(self, own: np.ndarray, wiener: np.ndarray, size: int) -> None:
        """If both variances are right, (v − v′ + δ²)/2δ² is the share with the least error."""
        apart = wiener[0] - own[0]
        terms = [apart**2, own[1], wiener[1], wiener[1] + wiener[2]]
        sums = np.maximum(self._running("mix", terms, _MIX_HALF_LIFE, size), 1e-300)
        gap, ours, planned, theirs = sums
        # Under heavy noise our own variance is a rough figure. It cannot exceed Wiener's by much
        # more than the two differ, and so much of their distance is no sign of a misfit.
        lowered = np.minimum((theirs + _MOST_APART * gap) / ours, 1)
        ours, own[1] = ours * lowered, own[1] * lowered
        usual = _AGREEMENT * np.maximum(planned, ours - theirs)
        share = np.minimum((ours - theirs + gap) / 2, usual) / gap
        share = np.clip(share, 0, _MOST_WIENER)
        own[0] += share * apart
        own[1] = (1 - share) * own[1] + share * terms[3]
        gain = share * (1 - share) * gap / ((1 - share) * ours + share * theirs)
        own[1] *= 1 - np.minimum(gain, _MOST_GAIN)

    def _running(
        self, name: str, terms: list[np.ndarray], half_life: float, size: int
    ) -> np.ndarray:
        """Sums that fade over so many blocks. Those of a complete block are kept."""
        block, known = self._own.features.block, terms[0].shape[1]
        periods = np.maximum(half_life * block, _SAMPLES * self._own.alike[:, None])
        decay = (0.5 ** (np.arange(1, block + 1) / periods))[:, :known]
        sums = decay * (self._learnt[name][:, :, None] + np.cumsum(np.array(terms) / decay, axis=2))
        if known == size:
            self._learnt[name] = sums[:, :, -1]
        return sums


def _rows(array: np.ndarray, rows: Sequence[int], first: int, periods: int) -> np.ndarray:
    """Periods × rows, with zeros past the end."""
    result, there = np.zeros((periods, len(rows))), array[rows, first : first + periods].T
    result[: len(there)] = there
    return result
