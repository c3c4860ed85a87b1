"""Runs a plan's filters over counts, a block at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_dp.mechanisms.common.group import Estimates, Group, GroupState
from beam_dp.plan.design import Plan
from beam_dp.privacy import guarantee
from beam_dp.privacy.counting import Cells
from beam_dp.privacy.keys import Key
from beam_dp.privacy.prefilter import Shard, ShardState
from beam_dp.store import release
from beam_dp.store.layout import Layout

MISFIT = (
    "The model no longer fits the signal, so the values are less accurate than planned, and stderr "
    "was widened to match. Fit the model again, or use the mechanism adaptive."
)
_BLOCK_PERIODS, _BLOCK_CELLS = 1 << 16, 1 << 22


def blocks(first: int, stop: int, rows: int, memory: int) -> Iterator[tuple[int, int]]:
    """Ranges of periods: short enough to fit in memory, long beside the filters' own."""
    size = max(min(_BLOCK_PERIODS, _BLOCK_CELLS // rows), memory)
    return ((low, min(low + size, stop)) for low in range(first, stop, size))


def privatize_shard(
    shard: Shard, state: ShardState, cells: Cells, stop: int, key: Key
) -> Iterator[tuple[ShardState, np.ndarray]]:
    for low, high in blocks(state.next, stop, len(shard.zones), shard.memory):
        state, signal = shard.step(state, cells.dense(shard.zones, low, high - low), key)
        yield state, signal


def postfilter_group(
    group: Group, state: GroupState, signal: np.ndarray
) -> Iterator[tuple[GroupState, Estimates]]:
    for low, high in blocks(0, signal.shape[1], len(group.channels), group.memory):
        state, estimates = group.step(state, signal[:, low:high])
        yield state, estimates


def privatize(
    plan: Plan, cells: Cells, stop: int, key: Key, states: Sequence[ShardState] | None = None
) -> tuple[list[ShardState], np.ndarray]:
    """The states after period `stop` − 1, and the private signal of all channels up to there."""
    shards, after, signals = plan.prefilter.shards, [], []
    for shard, state in zip(shards, states or [shard.initial_state() for shard in shards]):
        steps = privatize_shard(shard, state, cells.of_zones(shard.zones), stop, key)
        reached, signal = zip(*steps)
        after.append(reached[-1])
        signals.append(np.hstack(signal))
    return after, np.vstack(signals)


def postfilter(
    plan: Plan, signal: np.ndarray, states: Sequence[GroupState] | None = None
) -> tuple[list[GroupState], Estimates]:
    """The states after the signal, and the values of all outputs that are then due."""
    after, by_group = [], []
    for group, state in zip(
        plan.groups, states or [group.initial_state() for group in plan.groups]
    ):
        reached, estimates = zip(*postfilter_group(group, state, signal[group.channels]))
        after.append(reached[-1])
        by_group.append(estimates)
    return after, side_by_side(plan, by_group)


def side_by_side(plan: Plan, by_group: Sequence[Sequence[Estimates]]) -> Estimates:
    """All outputs, from the blocks of each group in the order of time."""
    order = np.argsort(
        [output for group in plan.groups for output in group.outputs[: len(group.names)]]
    )
    values, stderr = (
        np.vstack([np.hstack([getattr(block, field) for block in own]) for own in by_group])[order]
        for field in ("values", "stderr")
    )
    misfits = max(sum(block.misfits for block in own) for own in by_group)
    return Estimates(plan.spec.output_names, by_group[0][0].first, values, stderr, misfits)


def to_table(plan: Plan, estimates: Estimates) -> pa.Table:
    return plan.layout.table(estimates.first, estimates.values, estimates.stderr)


def to_files(layout: Layout, estimates: Estimates) -> Iterator[tuple[str, bytes]]:
    """The names and contents of the Parquet files that hold the estimates."""
    size = release.periods_per_part(len(estimates.names))
    for first in range(estimates.first, estimates.first + estimates.periods, size):
        own = estimates.between(first, first + size)
        table = layout.table(first, own.values, own.stderr)
        yield release.part_name(first), release.to_parquet(table)


def complete_files(
    layout: Layout, unfiled: Estimates, first: int, sizes: release.FileSizes | None
) -> tuple[dict[str, bytes], int]:
    """For a release that grows: the files that the rows from period `first` on fill, and the
    first period that is then in no file."""
    files: dict[str, bytes] = {}
    for low, high in release.complete_files(first, first + unfiled.periods, sizes):
        files |= to_files(layout, unfiled.between(low, high))
        first = high
    return files, first


def describe(plan: Plan, release_id: str | None, private: bool) -> dict[str, Any]:
    """The content of `_release.json`, less how far the release has come. All of it is public."""
    stated = dict(plan.stated)
    private = private and plan.private
    if not private:
        stated["text"] = guarantee.NOT_PRIVATE
    return {
        "format_version": release.FORMAT_VERSION,
        "private": private,
        "release_id": release_id,
        "mechanism": plan.mechanism,
        "guarantee": stated,
        "outputs": {name: {"rmse": rmse} for name, rmse in plan.rmse.items()},
        "spec": plan.spec.to_public_dict(),
    }
