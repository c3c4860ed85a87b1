"""Between a release's stored state and the states of its filters: before a run, and after it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from beam_dp.jobs import engine
from beam_dp.mechanisms.common.group import Estimates, GroupState, last_periods, stack_rows
from beam_dp.plan.design import Plan
from beam_dp.privacy import bounding
from beam_dp.privacy.keys import Key
from beam_dp.privacy.prefilter import ShardState
from beam_dp.storage.local import join
from beam_dp.store import release, signal
from beam_dp.store.state import SIGNAL_FOLDER, State, StateFolder, describe

ANNOUNCEMENT = "announcement"  # among the pending files: the rows that are new for a topic


@dataclasses.dataclass(frozen=True, repr=False)
class Beginning:
    """What the three steps start from."""

    usage: np.ndarray
    key: Key
    shards: Sequence[ShardState]
    groups: Sequence[GroupState]


@dataclasses.dataclass(frozen=True, repr=False)
class Ending:
    """What they end in, and what they made on the way."""

    usage: np.ndarray
    shards: Sequence[ShardState]
    groups: Sequence[GroupState]
    signal: np.ndarray
    estimates: Estimates


def first_state(plan: Plan, release_id: str, key: Key, private: bool) -> State:
    origin = signal.Origin(release_id, private, plan.spec, plan.mechanism, plan.prefilter)
    return State(
        described=describe(origin),
        key=key,
        mechanism=plan.mechanism,
        next=0,
        published=0,
        counts=np.zeros((len(plan.prefilter.zones), 0), np.int64),
        signal=np.zeros((len(plan.prefilter.channels), 0), np.int64),
        learnt=[],
        usage=bounding.BoundContributions(plan.spec).initial_state(),
    )


def _memory(plan: Plan) -> int:
    return max(group.memory for group in plan.groups)


def adopt(plan: Plan, state: State, folder: StateFolder) -> State:
    """The state with as much of the signal as this plan's post-filter reads, which may be more
    than the last run's did."""
    owed = max(state.next - state.published - plan.delay, 0)
    needed, history = min(_memory(plan) + owed, state.next), state.signal
    if history.shape[1] < needed:
        saved, stop = join(folder.path, SIGNAL_FOLDER), state.next - history.shape[1]
        older = signal.read_values(saved, folder.storage, len(history), state.next - needed, stop)
        history = np.hstack([older, history])
    budget = plan.spec.privacy.budget
    return dataclasses.replace(
        state,
        signal=history,
        mechanism=plan.mechanism,
        tainted=state.tainted or not plan.private,
        ledger=budget.ledger if budget else state.ledger,
    )


def _caught_up(plan: Plan, state: State) -> tuple[list[GroupState], Estimates | None]:
    """After a change to a shorter delay, rows are due that the old one still held back."""
    owed = max(state.next - state.published - plan.delay, 0)
    history, rest = np.hsplit(state.signal, [state.signal.shape[1] - owed])
    groups = [group.resume(state.next - owed, history, state.learnt) for group in plan.groups]
    return engine.postfilter(plan, rest, groups) if owed else (groups, None)


def begin(plan: Plan, state: State) -> Beginning:
    prefilter = plan.prefilter
    shards = [
        ShardState(state.next, state.counts[np.searchsorted(prefilter.zones, shard.zones)])
        for shard in prefilter.shards
    ]
    return Beginning(state.usage, state.key, shards, _caught_up(plan, state)[0])


def finish(plan: Plan, state: State, ending: Ending, cuts: release.Cuts | None) -> State:
    """The next state, with the files to publish. With no `cuts`, nothing is held back."""
    clock, stop = plan.spec.time, ending.shards[0].next
    owed = _caught_up(plan, state)[1]
    fresh = ending.estimates.between(state.published, stop)
    fresh = owed.between(state.published, stop).then(fresh) if owed else fresh
    rows = state.held.then(fresh) if state.held else fresh
    published, history = state.published + fresh.periods, np.hstack([state.signal, ending.signal])

    pending, saved, filed = {}, state.next - state.held_signal, state.filed
    for first, saved in cuts.complete(saved, stop) if cuts else [(saved, stop)]:  # noqa: B020
        name, data = signal.part(0, first, last_periods(history, stop - first)[:, : saved - first])
        pending[f"{SIGNAL_FOLDER}/{name}"] = data
    for first, filed in cuts.complete(filed, published) if cuts else [(filed, published)]:  # noqa: B020
        pending |= engine.parts(plan, rows.between(first, filed))
    if cuts or state.held:  # else the new rows are just those of the files
        pending[ANNOUNCEMENT] = release.to_parquet(engine.to_table(plan, fresh))
    description = engine.describe(plan, state.origin.release_id, state.private)
    pending[release.MANIFEST] = release.manifest_bytes(
        description | {"noised_periods": stop}, clock, filed
    )

    histories = [
        (np.array(s.zones), e.counts) for s, e in zip(plan.prefilter.shards, ending.shards)
    ]
    return dataclasses.replace(
        state,
        next=stop,
        published=published,
        counts=stack_rows(plan.prefilter.zones, histories, np.int64),
        signal=last_periods(history, max(_memory(plan), stop - saved)),
        learnt=[dataclasses.replace(g, signal=g.signal[:, :0]) for g in ending.groups if g.learnt],
        usage=ending.usage,
        held=rows.between(filed, published) if filed < published else None,
        held_signal=stop - saved,
        pending=pending,
    )
