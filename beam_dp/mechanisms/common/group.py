"""The post-filter of a group of outputs: a state and a block in, a state and a block out.

Every mechanism has the same form. With μ the model's expected counts (zero with no model) and
r = (v − Gμ)/σ the centred signal, an output is its expected value plus H·r. Zero-forcing and
Wiener differ only in H. A `Refiner` adds a nonlinear correction.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from beam_dp.mechanisms.common import fir
from beam_dp.mechanisms.common.finish import Finish, Uncertainty, add_up
from beam_dp.mechanisms.common.fir import Stage, run_stages
from beam_dp.models.model import HOUR_SLOTS, Profile
from beam_dp.spec.clock import WEEK, Clock
from beam_dp.spec.outages import Outages


@dataclasses.dataclass(frozen=True, repr=False)
class Estimates:
    """Values and their standard errors: outputs × the periods from `first` on."""

    names: Sequence[str]
    first: int
    values: np.ndarray
    stderr: np.ndarray
    misfits: int = 0  # in so many of the periods, the model did not fit

    @property
    def periods(self) -> int:
        return int(self.values.shape[1])

    def then(self, later: Estimates) -> Estimates:
        """These and the periods that follow them."""
        if not (self.periods and later.periods):
            return self if self.periods else later
        assert later.first == self.first + self.periods
        values, stderr = (
            np.hstack([self.values, later.values]),
            np.hstack([self.stderr, later.stderr]),
        )
        return Estimates(self.names, self.first, values, stderr)

    def between(self, first: int, stop: int) -> Estimates:
        """Those of the periods from `first` up to `stop` that are here."""
        low, high = max(first - self.first, 0), max(stop - self.first, 0)
        return Estimates(
            self.names, self.first + low, self.values[:, low:high], self.stderr[:, low:high]
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Linear:
    """H, which gives the values of `delay` periods ago, and the error of each output."""

    stages: Sequence[Stage]
    errors: Sequence[Uncertainty]
    delay: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    """What the model expects before any data."""

    clock: Clock
    profile: Profile
    zones: Sequence[int]  # the rows of `profile`
    signal: Sequence[Stage]  # Gμ/σ
    outputs: Sequence[Stage]  # the outputs' expected values, `lead` periods late
    lead: int
    outages: Outages | None
    places: Sequence[int]  # the zone of each of the series in `zones`

    def run(
        self, stages: Sequence[Stage], rows: Sequence[int], stop: int, periods: int
    ) -> np.ndarray:
        """The stages applied to μ, for the `periods` before period `stop`."""
        first = max(stop - periods - fir.memory(stages), 0)
        means = self.profile.at(self.clock.times(first, stop - first))
        if self.outages:
            means = means * self.outages.in_periods(self.places, self.clock, first, stop - first)
        return run_stages(stages, fir.quantise(means), self.zones, rows, periods)

    def expected_outputs(self, outputs: Sequence[int], stop: int, periods: int) -> np.ndarray:
        return self.run(self.outputs, outputs, stop + self.lead, periods)

    def hours(self, first: int, periods: int) -> np.ndarray:
        return self.profile.hour_slots(self.clock.times(first, periods))


Learnt = dict[str, np.ndarray]  # what a refiner carries from block to block


@dataclasses.dataclass(frozen=True, repr=False)
class GroupState:
    """The next period of the signal, the signal before it, and what a refiner keeps."""

    channels: np.ndarray
    next: int
    signal: np.ndarray
    learnt: Learnt


@dataclasses.dataclass(frozen=True, repr=False)
class Draft:
    """The linear filter's result for the periods from `first` on, less the expected values."""

    first: int
    centred: np.ndarray  # r, up to the latest period that has come
    expected: np.ndarray | None  # Gμ/σ, for the same periods
    values: np.ndarray
    variance: np.ndarray
    misfits: int = 0


class Refiner(Protocol):
    """The nonlinear part of a post-filter."""

    @property
    def memory(self) -> int:
        """How many earlier periods of the signal it reads."""

    def recall(self, group: Group, saved: Sequence[GroupState]) -> Learnt:
        """What it can use of the states of an earlier run, which may have had other groups."""

    def refine(self, group: Group, learnt: Learnt, draft: Draft) -> tuple[Learnt, Draft]:
        """Better values and variances. Any split into blocks must give the same bits."""


def stack_rows(
    wanted: Sequence[int], histories: Sequence[tuple[np.ndarray, np.ndarray]], dtype: type
) -> np.ndarray:
    """The rows `wanted`, from pairs of ids and rows that all end at the same period.

    Short rows begin with zeros, which a filter that had no use for more does not reach.
    """
    place = {name: row for row, name in enumerate(wanted)}
    found = [
        (place[i], row)
        for ids, rows in histories
        for i, row in zip(ids.tolist(), rows)
        if i in place
    ]
    stacked: np.ndarray = np.zeros(
        (len(place), max((len(row) for _, row in found), default=0)), dtype
    )
    for number, row in sorted(found, key=lambda pair: len(pair[1])):
        stacked[number, stacked.shape[1] - len(row) :] = row
    return stacked


def last_periods(array: np.ndarray, periods: int) -> np.ndarray:
    return array[:, max(array.shape[1] - periods, 0) :]


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Outputs that share no channel with any other group, and so run on their own."""

    channels: Sequence[int]
    sigmas: np.ndarray
    outputs: Sequence[int]  # those of the spec come first
    finish: Finish
    clock: Clock
    linear: Linear
    closing: Linear | None = None  # for the last periods, which have no later data to wait for
    prior: Prior | None = None
    refiner: Refiner | None = None

    @functools.cached_property
    def names(self) -> list[str]:
        return [output.name for output in self.finish.outputs]

    @functools.cached_property
    def _summed(self) -> dict[Clock, list[int]]:
        """The rows that are added up within intervals."""
        rows: dict[Clock, list[int]] = {}
        for row, error in enumerate(self.linear.errors):
            if error.intervals:
                rows.setdefault(error.intervals, []).append(row)
        return rows

    @functools.cached_property
    def memory(self) -> int:
        """How many periods of the signal the state must keep."""
        reach = fir.memory(self.linear.stages)
        if self.closing:
            reach = max(reach, fir.memory(self.closing.stages) + self.linear.delay)
        reach += max(map(self.clock.most_within, self._summed), default=0)
        return max(reach, self.refiner.memory) if self.refiner else reach

    def initial_state(self) -> GroupState:
        return GroupState(
            np.array(self.channels), 0, np.zeros((len(self.channels), 0), np.int64), {}
        )

    def resume(
        self, next_period: int, signal: np.ndarray, saved: Sequence[GroupState]
    ) -> GroupState:
        """The state after a signal (all channels × its latest periods) that others may have run."""
        own = last_periods(signal[self.channels], self.memory)
        learnt = self.refiner.recall(self, saved) if self.refiner else {}
        return GroupState(np.array(self.channels), next_period, own, learnt)

    def step(self, state: GroupState, signal: np.ndarray) -> tuple[GroupState, Estimates]:
        """The next block of the signal (channels × periods) in, the values now due out."""
        window = np.concatenate([state.signal, signal], axis=1)
        stop, delay = state.next + signal.shape[1], self.linear.delay
        centred, expected = window / self.sigmas[:, None], None
        if self.prior:
            expected = self.prior.run(self.prior.signal, self.channels, stop, window.shape[1])
            centred -= expected
        first = max(state.next - delay, 0)
        due = max(stop - delay - first, 0)
        values = run_stages(self.linear.stages, centred, self.channels, self.outputs, due)
        variance, learnt = self.variance(self.linear, first, due), state.learnt
        misfits = 0
        if self.refiner and due:
            learnt, draft = self.refiner.refine(
                self, learnt, Draft(first, centred, expected, values, variance)
            )
            values, variance, misfits = draft.values, draft.variance, draft.misfits
        if self.closing and stop == self.clock.periods:
            rest = stop - first - due
            last = run_stages(self.closing.stages, centred, self.channels, self.outputs, rest)
            values = np.hstack([values, last])
            variance = np.hstack([variance, self.variance(self.closing, first + due, rest)])
        if self.prior:
            values += self.prior.expected_outputs(
                self.outputs, first + values.shape[1], values.shape[1]
            )
        if values.shape[1]:
            self._add_up(values, first, centred[:, : centred.shape[1] - due])
        estimates = Estimates(self.names, first, *self.finish.apply(values, variance), misfits)
        return GroupState(
            state.channels, stop, last_periods(window, self.memory).copy(), learnt
        ), estimates

    def _add_up(self, values: np.ndarray, first: int, before: np.ndarray) -> None:
        """The periods of an open interval are worked out again, from the signal before these."""
        for intervals, rows in self._summed.items():
            outputs = [self.outputs[row] for row in rows]
            _, places = self.clock.places_in(intervals, first, values.shape[1])
            own = set(outputs)
            stages = [stage for stage in self.linear.stages if stage.outputs[0] in own]
            earlier = run_stages(stages, before, self.channels, outputs, begun := int(places[0]))
            if self.prior and begun:
                earlier += self.prior.expected_outputs(self.outputs, first, begun)[rows]
            whole = np.hstack([earlier, values[rows]])
            values[rows] = add_up(whole, np.append(np.arange(begun), places))[:, begun:]

    def variance(self, linear: Linear, first: int, periods: int) -> np.ndarray:
        """The expected squared errors: outputs × the periods from `first` on."""
        hours, found = self.prior.hours(first, periods) if self.prior else None, {}
        for error in linear.errors:
            if id(error) not in found:
                factor = 1 if error.by_hour is None else error.by_hour[hours]
                found[id(error)] = error.at(self.clock, first, periods) * factor
        return np.array([found[id(error)] for error in linear.errors]).reshape(
            len(linear.errors), periods
        )

    def mean_square_errors(self) -> list[float]:
        """Per output: the error once settled, or for a running total its mean over the range."""
        shares = None
        if self.prior:
            week = self.prior.hours(0, min(max(WEEK // self.clock.period, 1), 1 << 20))
            shares = np.bincount(week, minlength=HOUR_SLOTS) / len(week)
        owners = {row: owner for owner, row in self.finish.under.items()}
        return self.finish.errors(
            [
                error.typical(self.clock, self.finish.outputs[owners.get(row, row)].is_total)
                * (1.0 if error.by_hour is None else float(error.by_hour @ shares))
                for row, error in enumerate(self.linear.errors)
            ]
        )
