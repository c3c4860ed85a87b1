"""Between a release's stored state and the states of its filters: before a run, and after it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from beam_dp import mechanisms
from beam_dp.errors import BeamDpError
from beam_dp.jobs import engine
from beam_dp.jobs.new_release import NewRelease
from beam_dp.jobs.reuse import GUARANTEE, differences
from beam_dp.jobs.sinks import Publication
from beam_dp.mechanisms.common.group import Estimates, GroupState, last_periods, stack_rows
from beam_dp.plan.design import Plan, design, design_for_signal
from beam_dp.privacy import bounding, keys
from beam_dp.privacy.prefilter import ShardState
from beam_dp.spec.types import Spec
from beam_dp.storage.local import join
from beam_dp.store import release, signal
from beam_dp.store.model import Model
from beam_dp.store.state import SIGNAL_FOLDER, State, StateFolder, describe

# The keys of a spec on which a release's one guarantee and its table rest.
FIXED = [
    *(f"time.{key}" for key in ("period", "start", "end", "horizon", "timezone")),
    *GUARANTEE,
    "privacy.expected_kept",
    *(f"input.{key}" for key in ("person", "cumulative", "changes", "value")),
    "zones",
    "outputs",
]
_NEW_ROWS = "announcement"  # among the pending files: the rows that are new for a topic


@dataclasses.dataclass(frozen=True, repr=False)
class Beginning:
    """The states from which the three steps start."""

    usage: np.ndarray
    key: keys.Key
    shards: Sequence[ShardState]
    groups: Sequence[GroupState]


@dataclasses.dataclass(frozen=True, repr=False)
class Ending:
    """The states in which they end, and what they made on the way."""

    usage: np.ndarray
    shards: Sequence[ShardState]
    groups: Sequence[GroupState]
    signal: np.ndarray
    estimates: Estimates


def require_same_terms(spec: Spec, state: State) -> None:
    original = state.origin.spec
    changed = differences(spec, original, FIXED)
    if spec.input.person and spec.input.ignore_zeros != original.input.ignore_zeros:
        changed.append("input.ignore_zeros")
    if bool(spec.outages) != bool(original.outages):
        changed.append("whether there are outages")
    if changed:
        raise BeamDpError(
            f"{', '.join(changed)} changed since this release began, and its one guarantee "
            "and its table rest on that. Change it back, or start a new release, in new "
            "folders, where this one ends. `beam-dp apply` gives other outputs at no cost."
        )


def reading_ids_as_before(spec: Spec, state: State | None) -> Spec:
    """The digests in a state are of ids as the first run read them."""
    if state and spec.input.person and state.origin.spec.input.ignore_zeros:
        return dataclasses.replace(spec, input=dataclasses.replace(spec.input, ignore_zeros=True))
    return spec


def design_next(
    spec: Spec, state: State | None, model: Model | None, mechanism: str | None
) -> Plan:
    """The plan of a release's next run. The first run has fixed the pre-filter for good."""
    if state is None:
        return design(spec, model=model, mechanism=mechanism)
    last, origin = mechanisms.named(state.mechanism), state.origin
    kept = state.mechanism if last.needs_model or not last.plans_exactly else None
    mechanism = mechanism or spec.mechanism.type or kept
    return design_for_signal(spec, origin.prefilter, origin.mechanism, model, mechanism)


def shares_prefilter(plan: Plan, state: State) -> bool:
    return plan.prefilter.to_dict() == state.origin.prefilter.to_dict()


def first_state(new: NewRelease) -> State:
    release_id = keys.new_release_id()
    # A model that is not private is recorded apart, as `tainted`.
    origin = dataclasses.replace(new.origin(release_id), private=new.insecure_seed is None)
    return State(
        described=describe(origin),
        key=new.key(release_id),
        mechanism=origin.mechanism,
        next=0,
        published=0,
        counts=np.zeros((len(origin.prefilter.zones), 0), np.int64),
        signal=np.zeros((len(origin.prefilter.channels), 0), np.int64),
        learnt=[],
        usage=bounding.BoundContributions(origin.spec).initial_state(),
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
    key = keys.for_one_commit(state.key) if state.origin.private else state.key
    return Beginning(state.usage, key, shards, _caught_up(plan, state)[0])


def finish(
    plan: Plan, state: State, ending: Ending, sizes: release.FileSizes | None, hands_on_rows: bool
) -> State:
    """The next state, with the files to publish. With no `sizes`, no row waits for its file."""
    clock, stop = plan.spec.time, ending.shards[0].next
    owed = _caught_up(plan, state)[1]
    fresh = ending.estimates.between(state.published, stop)
    fresh = owed.between(state.published, stop).then(fresh) if owed else fresh
    unfiled = state.held.then(fresh) if state.held else fresh
    published, history = state.published + fresh.periods, np.hstack([state.signal, ending.signal])

    pending, saved = {}, state.next - state.held_signal
    for first, end in release.complete_files(saved, stop, sizes):
        name, data = signal.part(0, first, last_periods(history, stop - first)[:, : end - first])
        pending[f"{SIGNAL_FOLDER}/{name}"], saved = data, end
    files, filed = engine.complete_files(plan.layout, unfiled, state.filed, sizes)
    pending |= files
    if sizes or state.held:  # else the new rows are just those of the files
        pending[_NEW_ROWS] = release.to_parquet(engine.to_table(plan, fresh))
    description = engine.describe(plan, state.origin.release_id, state.private)
    pending[release.MANIFEST] = release.manifest_bytes(
        description | {"noised_periods": stop}, clock, filed
    )

    histories = [
        (np.array(s.zones), e.counts) for s, e in zip(plan.prefilter.shards, ending.shards)
    ]
    outbox = state.outbox.then(fresh) if state.outbox and not state.handed_on else fresh
    return dataclasses.replace(
        state,
        next=stop,
        published=published,
        counts=stack_rows(plan.prefilter.zones, histories, np.int64),
        signal=last_periods(history, max(_memory(plan), stop - saved)),
        learnt=[dataclasses.replace(g, signal=g.signal[:, :0]) for g in ending.groups if g.learnt],
        usage=ending.usage,
        held=unfiled.between(filed, published) if filed < published else None,
        held_signal=stop - saved,
        pending=pending,
        outbox=outbox if hands_on_rows else None,
        handed_on=False,
    )


def pending_of(state: State) -> tuple[dict[str, bytes], Publication]:
    """What `finish` left to publish: the files of the signal, and the rest."""
    pending, prefix = state.pending, f"{SIGNAL_FOLDER}/"
    of_signal = {n.removeprefix(prefix): pending[n] for n in pending if n.startswith(prefix)}
    files = {name: data for name, data in pending.items() if release.is_part(name)}
    new_rows = [pending[_NEW_ROWS]] if _NEW_ROWS in pending else list(files.values())
    return of_signal, Publication(files, pending[release.MANIFEST], new_rows)
