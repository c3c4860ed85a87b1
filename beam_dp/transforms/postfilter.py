"""Applies the post-filter. Its input is already private."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import PickleCoder
from apache_beam.transforms import userstate

from beam_dp.jobs import engine
from beam_dp.mechanisms.common.group import Estimates, Group
from beam_dp.plan.design import Plan, require_plan
from beam_dp.spec.clock import Clock
from beam_dp.transforms import context, join
from beam_dp.transforms.join import Part
from beam_dp.transforms.privatize import origin_of
from beam_dp.transforms.rows import ReleaseRow, RowBlock

# For each shard's first channel: the groups that it feeds, and its rows and theirs.
Routes = dict[int, list[tuple[int, np.ndarray, np.ndarray]]]


class PostFilter(beam.PTransform):
    """The private signal to schema rows: the last step of `PrivateFilter`."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self._plan = require_plan(plan)

    def expand(self, signal: Any) -> Any:
        plan = self._plan
        origin_of(signal, plan, "PostFilter")
        routes: Routes = {shard.first: [] for shard in plan.prefilter.shards}
        sources = []
        for number, group in enumerate(plan.groups):
            channels = np.array(group.channels)
            homes = np.searchsorted(list(routes), channels, "right") - 1
            sources.append(len(set(homes)))
            for home in set(homes):
                first, rows = plan.prefilter.shards[home].first, np.flatnonzero(homes == home)
                routes[first].append((number, channels[rows] - first, rows))
        keyed = signal | beam.FlatMap(_route, routes)
        if not signal.is_bounded:
            return keyed | beam.ParDo(_StreamFn(plan.groups, plan.spec.time, sources))
        size = plan.spec.time.require_periods() * len(plan.spec.outputs)
        fn = _BlocksFn if context.passes_batches(signal, size) else _RowsFn
        return keyed | beam.GroupByKey() | beam.ParDo(fn(plan.groups, plan.spec.time))


def _route(block: Part, routes: Routes) -> Iterator[tuple[int, Part]]:
    small = np.abs(block.content).max(initial=0) < 2**31
    values = block.content.astype(np.int32) if small else block.content  # halves the shuffle
    for group, own_rows, group_rows in routes[block.source]:
        yield (
            group,
            Part(block.source, block.first, block.stop, (group_rows, values[own_rows])),
        )


def _assemble(group: Group, parts: Iterable[Part], first: int, stop: int) -> np.ndarray:
    signal, filled = np.empty((len(group.channels), stop - first), np.int64), 0
    for part in parts:
        rows, values = part.content
        low, high = max(part.first, first), min(part.stop, stop)
        signal[rows, low - first : high - first] = values[:, low - part.first : high - part.first]
        filled += len(rows) * (high - low)
    if filled != signal.size:
        raise RuntimeError("The runner lost or repeated a part of the private signal.")
    return signal


def _to_block(estimates: Estimates, clock: Clock) -> RowBlock:
    count = len(estimates.names)
    times = np.repeat(clock.times(estimates.first, estimates.periods), count)
    outputs = np.tile(np.arange(count, dtype=np.int32), estimates.periods)
    return RowBlock(
        times, estimates.names, outputs, estimates.values.T.ravel(), estimates.stderr.T.ravel()
    )


class _GroupsFn(beam.DoFn):
    def __init__(self, groups: Sequence[Group], clock: Clock) -> None:
        self._groups, self._clock = groups, clock

    def _whole_range(self, number: int, parts: Iterable[Part]) -> Iterator[RowBlock]:
        group = self._groups[number]
        signal = _assemble(group, parts, 0, self._clock.require_periods())
        for _, estimates in engine.postfilter_group(group, group.initial_state(), signal):
            yield _to_block(estimates, self._clock)


class _BlocksFn(_GroupsFn):
    @beam.DoFn.yields_batches
    def process(self, element: tuple[int, Iterable[Part]]) -> Iterator[RowBlock]:
        yield from self._whole_range(*element)

    def infer_output_type(self, input_type: Any) -> Any:
        return ReleaseRow


class _RowsFn(_GroupsFn):
    def process(self, element: tuple[int, Iterable[Part]]) -> Iterator[ReleaseRow]:
        for block in self._whole_range(*element):
            yield from block.rows()


class _StreamFn(_GroupsFn):
    FILTER = userstate.ReadModifyWriteStateSpec("postfilter", PickleCoder())

    def __init__(self, groups: Sequence[Group], clock: Clock, sources: list[int]) -> None:
        super().__init__(groups, clock)
        self._sources = sources

    def process(
        self,
        element: tuple[int, Part],
        parts: Any = beam.DoFn.StateParam(join.PARTS),
        coverage: Any = beam.DoFn.StateParam(join.COVERAGE),
        filter_state: Any = beam.DoFn.StateParam(FILTER),
    ) -> Iterator[ReleaseRow]:
        number, part = element
        group = self._groups[number]
        before, stop = join.add_part(part, self._sources[number], parts, coverage)
        if stop > before:
            signal = _assemble(group, join.take_parts(parts, stop), before, stop)
            state, estimates = group.step(filter_state.read() or group.initial_state(), signal)
            filter_state.write(state)
            yield from _to_block(estimates, self._clock).rows()
