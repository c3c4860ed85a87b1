"""Runs decision feedback on top of a Wiener group."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from beam_dp.convolution import lead_in
from beam_dp.mechanisms.common import fir
from beam_dp.mechanisms.common.fir import Stage, run_stages
from beam_dp.mechanisms.common.group import (
    Draft,
    Group,
    GroupState,
    Learnt,
    last_periods,
    stack_rows,
)
from beam_dp.mechanisms.decision_feedback.loop import Loop

CORRECTIONS = "corrections"  # the loop's latest: channels × periods


@dataclasses.dataclass(frozen=True, eq=False)
class Feedback:
    """Decision feedback for a whole group.

    An output's deviation from its expected value is a mix of three: Wiener's, F(s − μ) and
    F(û − s). The mix (1, 0, 0) is Wiener's filter and (0, 1, 1) is the paper's Fû.
    """

    forward: Stage  # s − μ from r
    means: Sequence[Stage]  # μ per channel
    target: Stage  # F
    loop: Loop | None
    levels: np.ndarray  # the level of each hour slot
    mix: np.ndarray  # 3 × outputs × levels

    @property
    def memory(self) -> int:
        return fir.memory([self.forward]) + fir.memory([self.target])

    def recall(self, group: Group, saved: Sequence[GroupState]) -> Learnt:
        found = [(s.channels, s.learnt[CORRECTIONS]) for s in saved if CORRECTIONS in s.learnt]
        return {CORRECTIONS: stack_rows(group.channels, found, np.float64)}

    def refine(self, group: Group, learnt: Learnt, draft: Draft) -> tuple[Learnt, Draft]:
        prior, channels, first = group.prior, group.channels, draft.first
        assert prior
        due, reach = draft.values.shape[1], fir.memory([self.target])
        levels = self.levels[prior.hours(first, due)]
        linear = run_stages(
            [self.forward], draft.centred, channels, channels, due + min(reach, first)
        )
        parts = [draft.values, run_stages([self.target], linear, channels, group.outputs, due)]
        if loop := self.loop:
            corrections = learnt.get(CORRECTIONS, np.zeros((len(channels), 0)))
            estimate = linear[:, -due:] + prior.run(self.means, channels, first + due, due)
            past = lead_in(corrections, 1, loop.order)
            fresh, _ = loop.run(past.T[None], np.ascontiguousarray(estimate.T)[None], levels)
            corrections = np.hstack([corrections, fresh[0].T])
            parts.append(run_stages([self.target], corrections, channels, group.outputs, due))
            learnt = learnt | {
                CORRECTIONS: last_periods(corrections, max(reach, loop.order)).copy()
            }
        mixed = [part * weights[:, levels] for part, weights in zip(parts, self.mix)]
        return learnt, dataclasses.replace(draft, values=functools.reduce(np.add, mixed))
