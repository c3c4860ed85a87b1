"""Takes a scheduled release's filters from their stored state to a later period."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from beam_dp.errors import BeamDpError
from beam_dp.jobs import engine
from beam_dp.jobs.gather import Gathered
from beam_dp.mechanisms.common.group import GroupState
from beam_dp.plan.design import Plan
from beam_dp.privacy.prefilter import ShardState
from beam_dp.spec import limits
from beam_dp.storage.local import Storage
from beam_dp.store import release, signal
from beam_dp.store.state import State

SIGNAL_FOLDER = "signal"


def advance(plan: Plan, state: State, gathered: Gathered, stop: int, folder: Path) -> State:
    """The state at period `stop`, with the files to publish. `folder` is the state's."""
    spec = plan.spec
    if stop - state.next > limits.PERIODS:
        raise BeamDpError(f"One run can cover {limits.PERIODS:,} periods. Use an earlier --until.")
    usage, cells = gathered.screened(spec, state.usage)
    prefilter = plan.prefilter
    rows = [np.searchsorted(prefilter.zones, shard.zones) for shard in prefilter.shards]
    shards, fresh = engine.privatize(
        plan, cells, stop, state.key, [ShardState(state.next, state.counts[r]) for r in rows]
    )

    # After a change to a shorter delay, rows are due that the old one still held back.
    resume = min(state.next, state.published + plan.delay)
    memory = max(group.memory for group in plan.groups)
    history, needed = state.signal, min(memory + state.next - resume, state.next)
    if history.shape[1] < needed:
        saved = str(folder / SIGNAL_FOLDER)
        history = signal.read_values(saved, Storage(), len(fresh), state.next - needed, state.next)
    whole, split = np.hstack([history, fresh]), history.shape[1] - (state.next - resume)
    before = [
        GroupState(
            np.array(g.channels),
            resume,
            whole[g.channels, :split],
            {"corrections": state.corrections[g.channels]},
        )
        for g in plan.groups
    ]
    groups, estimates = engine.postfilter(plan, whole[:, split:], before)
    estimates = estimates.between(state.published, stop)

    published = state.published + estimates.periods
    description = engine.describe(plan, state.origin.release_id, state.origin.private)
    name, data = signal.part(0, state.next, fresh)
    pending = {f"{SIGNAL_FOLDER}/{name}": data, **dict(engine.parts(plan, estimates))}
    pending[release.MANIFEST] = release.manifest_bytes(
        description | {"noised_periods": stop}, spec.time, published
    )
    return dataclasses.replace(
        state,
        mechanism=plan.mechanism,
        next=stop,
        published=published,
        counts=_stack(len(prefilter.zones), rows, [shard.counts for shard in shards]),
        signal=whole[:, max(whole.shape[1] - memory, 0) :],
        corrections=_stack(
            len(fresh), [g.channels for g in plan.groups], [g.learnt["corrections"] for g in groups]
        ),
        usage=usage,
        ledger=spec.privacy.budget.ledger if spec.privacy.budget else state.ledger,
        unread=sorted(gathered.unread) if stop != spec.time.periods else [],
        pending=pending,
    )


def _stack(
    count: int, rows: Sequence[Sequence[int] | np.ndarray], histories: Sequence[np.ndarray]
) -> np.ndarray:
    """Histories of different lengths as one array. A filter ignores the zeros before its own."""
    length = max(history.shape[1] for history in histories)
    stacked = np.zeros((count, length), histories[0].dtype)
    for own, history in sorted(zip(rows, histories), key=lambda pair: pair[1].shape[1]):
        stacked[own, length - history.shape[1] :] = history
    return stacked
