"""The third step: the private signal to the outputs' values. Its input is already private."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np

from beam_dp.jobs import engine
from beam_dp.mechanisms.common.group import GroupState
from beam_dp.plan.design import Plan, require_plan
from beam_dp.transforms.rows import check_times, to_rows
from beam_dp.transforms.runtime import display, graph, lineage, metrics
from beam_dp.transforms.runtime.keyed_step import RunStep, Sent, Step
from beam_dp.transforms.runtime.messages import FOR_EVER, KEYED, Keyed, Message, Start, to_key


class PostFilter(beam.PTransform):
    """The private signal to schema rows: the last step of `PrivateFilter`, with its arguments."""

    def __init__(self, plan: Plan, *, times: str = "timestamp") -> None:
        super().__init__()
        self._plan, self._times = require_plan(plan), check_times(times)

    def display_data(self) -> dict[str, Any]:
        return display.of_outputs(self._plan)

    def expand(self, signal: beam.PCollection) -> beam.PCollection:
        plan = self._plan
        noised = lineage.noised(signal, plan, "PostFilter")
        stop = plan.spec.time.require_periods() if signal.is_bounded else FOR_EVER
        states = [group.initial_state() for group in plan.groups]
        starts = graph.once(signal.pipeline, "Start", group_starts, Start.of(0, stop, None), states)
        estimates, _ = estimate(signal, starts, plan)
        rows = to_rows(estimates, plan, self._times, periods=stop)
        private = noised.private and noised.plan.private
        return lineage.mark(rows, dataclasses.replace(noised, plan=plan, private=private))


def group_starts(start: Start[Any], states: Sequence[GroupState]) -> Iterator[Keyed]:
    return (to_key(number, start.holding(state)) for number, state in enumerate(states))


def estimate(
    signal: Any, starts: Any, plan: Plan, *, keeps_ends: bool = False, owner: str = ""
) -> tuple[Any, Any]:
    """The signal by shard and starts by group in; each group's estimates and its end out."""
    routes = _routes(plan)
    shares = signal | "Route" >> beam.FlatMap(_route, routes).with_output_types(KEYED)
    senders = Counter(route.group for own in routes for route in own)
    step = Estimate(plan, senders, streaming=not signal.is_bounded)
    estimates_and_ends: tuple[Any, Any] = (shares, starts) | "Estimate" >> RunStep(
        step, keeps_ends=keeps_ends, owner=owner
    )
    return estimates_and_ends


class _Route(NamedTuple):
    """Some channels of a shard that a group needs."""

    group: int
    first_channel: int  # of the shard
    shard_rows: np.ndarray
    group_rows: np.ndarray


def _routes(plan: Plan) -> list[list[_Route]]:
    """By shard."""
    firsts = [shard.first for shard in plan.prefilter.shards]
    routes: list[list[_Route]] = [[] for _ in firsts]
    for number, group in enumerate(plan.groups):
        channels = np.array(group.channels)
        homes = np.searchsorted(firsts, channels, "right") - 1
        for shard in set(homes.tolist()):
            rows = np.flatnonzero(homes == shard)
            routes[shard].append(
                _Route(number, firsts[shard], channels[rows] - firsts[shard], rows)
            )
    return routes


def _route(element: Any, routes: Sequence[Sequence[_Route]]) -> Iterator[Keyed]:
    (_, shard), block = element
    small = np.abs(block.content).max(initial=0) < 2**31
    values = block.content.astype(np.int32) if small else block.content  # halves the shuffle
    for route in routes[shard]:
        share = route.group_rows, values[route.shard_rows]
        message = Message(route.first_channel, block.first, block.stop, share, block.round)
        yield to_key(route.group, message)


class Estimate(Step):
    """Per group of outputs that share channels: applies the post-filter."""

    holds_watermark = True

    def __init__(self, plan: Plan, senders: dict[int, int], streaming: bool) -> None:
        self._groups, self._senders, self._streaming = plan.groups, senders, streaming

    def senders(self, number: int) -> int:
        return self._senders[number]

    def combine(self, number: int, first: int, stop: int, messages: Iterable[Message[Any]]) -> Any:
        """The first period, and the group's channels from there on."""
        signal, filled = np.empty((len(self._groups[number].channels), stop - first), np.int64), 0
        for message in messages:
            rows, values = message.content
            low, high = max(message.first, first), min(message.stop, stop)
            inside = values[:, low - message.first : high - message.first]
            signal[rows, low - first : high - first] = inside
            filled += inside.size
        if filled != signal.size:
            raise RuntimeError("The runner lost or repeated a part of the private signal.")
        return first, signal

    def blocks(self, number: int, first: int, stop: int) -> Iterable[tuple[int, int]]:
        group = self._groups[number]
        return engine.blocks(first, stop, len(group.channels), group.memory)

    def advance(
        self, number: int, state: GroupState, combined: Any, first: int, stop: int
    ) -> tuple[GroupState, Sent]:
        offset, signal = combined
        after, values = self._groups[number].step(state, signal[:, first - offset : stop - offset])
        if values.misfits:
            metrics.report(Counter(model_misfits=values.misfits))
            if self._streaming:
                metrics.warn_daily(engine.MISFIT)
        return after, [(number, values)]
