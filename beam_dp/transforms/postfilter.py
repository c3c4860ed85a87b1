"""Applies the post-filter. Its input is already private."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np

from beam_dp.jobs import engine
from beam_dp.mechanisms.common.group import GroupState
from beam_dp.plan.design import Plan, require_plan
from beam_dp.store.layout import Layout
from beam_dp.transforms import context, lineage, stepping
from beam_dp.transforms.parts import KEYED, OPEN, START, Keyed, Part, keyed
from beam_dp.transforms.rows import RowBlock, row_type
from beam_dp.transforms.stepping import Run, Step

# For each shard's first channel: the groups that it feeds, and its rows and theirs.
Routes = dict[int, list[tuple[int, np.ndarray, np.ndarray]]]
Share = Sequence[np.ndarray]  # some rows of a group, and their values


class PostFilter(beam.PTransform):
    """The private signal to schema rows: the last step of `PrivateFilter`."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self._plan = require_plan(plan)

    def expand(self, signal: Any) -> Any:
        plan, clock = self._plan, self._plan.spec.time
        noised = lineage.noised(signal, plan, "PostFilter")
        stop = clock.require_periods() if signal.is_bounded else OPEN
        states = [group.initial_state() for group in plan.groups]
        starts = stepping.starting(signal.pipeline, "Start", _fresh_groups, states, stop)
        estimates, _ = estimate(signal, starts, plan)
        in_batches = signal.is_bounded and context.passes_batches(
            signal, stop * len(plan.spec.outputs)
        )
        rows = estimates | "ToRows" >> beam.ParDo(
            (_BlocksFn if in_batches else _RowsFn)(plan.layout)
        )
        private = noised.private and noised.plan.private
        return lineage.mark(rows, dataclasses.replace(noised, plan=plan, private=private))


def _fresh_groups(_: bytes, states: Sequence[GroupState], stop: int) -> Iterator[Keyed]:
    return (keyed(number, Part(START, 0, stop, state)) for number, state in enumerate(states))


def estimate(
    signal: Any, starts: Any, plan: Plan, keeps_ends: bool = False, owner: str = ""
) -> tuple[Any, Any]:
    """Each group's estimates, and its end."""
    routes: Routes = {shard.first: [] for shard in plan.prefilter.shards}
    sources = []
    for number, group in enumerate(plan.groups):
        channels = np.array(group.channels)
        homes = np.searchsorted(list(routes), channels, "right") - 1
        sources.append(len(set(homes)))
        for home in set(homes):
            first, rows = plan.prefilter.shards[home].first, np.flatnonzero(homes == home)
            routes[first].append((number, channels[rows] - first, rows))
    shares = signal | "Route" >> beam.FlatMap(_route, routes).with_output_types(KEYED)
    made: tuple[Any, Any] = (shares, starts) | "Estimate" >> Run(
        _Estimate(plan, sources, not signal.is_bounded), keeps_ends, owner
    )
    return made


def _route(element: Keyed, routes: Routes) -> Iterator[Keyed]:
    block = element[1]
    small = np.abs(block.content).max(initial=0) < 2**31
    values = block.content.astype(np.int32) if small else block.content  # halves the shuffle
    for group, own_rows, group_rows in routes[block.source]:
        yield keyed(group, dataclasses.replace(block, content=(group_rows, values[own_rows])))


class _Estimate(Step):
    def __init__(self, plan: Plan, sources: list[int], streaming: bool) -> None:
        self._groups, self._sources, self._streaming = plan.groups, sources, streaming

    def sources(self, number: int) -> int:
        return self._sources[number]

    def run(
        self, number: int, start: Part[GroupState], parts: Iterable[Part[Share]]
    ) -> Iterator[Keyed | Part[GroupState]]:
        group, first, stop = self._groups[number], start.first, start.stop
        signal, filled = np.empty((len(group.channels), stop - first), np.int64), 0
        for part in parts:
            rows, values = part.content
            low, high = max(part.first, first), min(part.stop, stop)
            signal[rows, low - first : high - first] = values[
                :, low - part.first : high - part.first
            ]
            filled += len(rows) * (high - low)
        if filled != signal.size:
            raise RuntimeError("The runner lost or repeated a part of the private signal.")
        state = start.content
        for after, estimates in engine.postfilter_group(group, state, signal):
            if estimates.misfits:
                context.report(Counter(model_misfits=estimates.misfits))
                if self._streaming:
                    context.warn_daily(engine.MISFIT)
            yield keyed(number, Part(number, state.next, after.next, estimates, start.round))
            state = after
        yield stepping.ended(start, state)


class _RowsFn(beam.DoFn):
    def __init__(self, layout: Layout) -> None:
        self._layout, self._kind = layout, row_type(layout)

    def setup(self) -> None:
        self._names = self._layout.spec.output_names
        self._numbers = {name: number for number, name in enumerate(self._names)}

    def _block(self, element: Any) -> RowBlock:
        made = element[1].content
        outputs = np.array([self._numbers[name] for name in made.names], np.int32)
        rows = self._layout.rows(outputs, made.first, made.values, made.stderr)
        return RowBlock(rows, self._names, self._kind)

    def process(self, element: Any):  # type: ignore[no-untyped-def]
        yield from self._block(element).rows()

    def infer_output_type(self, input_type: Any) -> Any:
        return self._kind


class _BlocksFn(_RowsFn):
    @beam.DoFn.yields_batches
    def process(self, element: Any) -> Iterator[RowBlock]:
        yield self._block(element)
