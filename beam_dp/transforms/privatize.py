"""The second step: a stateful DoFn, keyed by zone, applies the pre-filter and adds the noise."""

import dataclasses
import functools
import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam

from beam_dp.errors import BeamDpError
from beam_dp.jobs import engine
from beam_dp.jobs.continuation import FIXED
from beam_dp.jobs.new_release import NewRelease
from beam_dp.jobs.reuse import settings
from beam_dp.plan.design import Plan, require_plan
from beam_dp.privacy import bounding
from beam_dp.privacy.counting import Cells, Tally
from beam_dp.privacy.keys import Key
from beam_dp.privacy.prefilter import ShardState
from beam_dp.store import encoding, signal
from beam_dp.store.release import ReleaseFolder
from beam_dp.transforms.runtime import display, lineage
from beam_dp.transforms.runtime.begin_release import BeginRelease
from beam_dp.transforms.runtime.keyed_step import RunStep, Sent, Step
from beam_dp.transforms.runtime.messages import FOR_EVER, KEYED, Keyed, Message, Start, to_key
from beam_dp.transforms.runtime.secret import secret_reader
from beam_dp.transforms.runtime.storage import STORAGE, absolute


@beam.typehints.with_output_types(KEYED)
class Privatize(beam.PTransform):
    """Counts to the private signal: the second step of `PrivateFilter`, with its arguments."""

    def __init__(
        self,
        plan: Plan,
        *,
        secret: str | os.PathLike[str] | None = None,
        insecure_seed: int | None = None,
        save_signal: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        if secret is not None and insecure_seed is not None:
            raise BeamDpError("Both a secret and an insecure seed were given. Use one of them.")
        self._plan = require_plan(plan)
        self.new = NewRelease.of(plan, STORAGE, secret_reader(secret), insecure_seed)
        self.signal_copy = ReleaseFolder(absolute(save_signal), STORAGE) if save_signal else None

    def display_data(self) -> dict[str, Any]:
        return display.of_plan(self._plan, self.new.insecure_seed)

    def expand(self, counts: beam.PCollection) -> beam.PCollection:
        plan, new, shards = self._plan, self.new, self._plan.prefilter.shards
        _require_bounded_once(counts, plan)
        stop = plan.spec.time.require_periods() if counts.is_bounded else FOR_EVER
        states = [shard.initial_state() for shard in shards]
        from_key = functools.partial(
            shard_starts, Start.of(0, stop, None), states, fingerprint(plan)
        )
        starts, release_ids = counts | "Open" >> BeginRelease(new, from_key, self.signal_copy)
        noisy, _ = add_noise(counts, starts, plan)
        if self.signal_copy:
            noisy | "SaveSignal" >> beam.Map(_save, self.signal_copy, [s.first for s in shards])
        mark = lineage.Noised(plan, new.insecure_seed is None, release_ids, new.has_repeatable_key)
        return lineage.mark(noisy, mark)


def add_noise(
    counts: Any, starts: Any, plan: Plan, *, keeps_ends: bool = False, owner: str = ""
) -> tuple[Any, Any]:
    """Counts and starts by shard in; blocks of the private signal and the shards' ends out."""
    signal_and_ends: tuple[Any, Any] = (counts, starts) | "Noise" >> RunStep(
        Noise(plan), keeps_ends=keeps_ends, owner=owner
    )
    return signal_and_ends


@encoding.named("noising")
@dataclasses.dataclass(frozen=True, repr=False)
class NoiseState:
    """What a shard keeps: the key, and the recent counts that its taps still reach."""

    key: Key
    filter: ShardState
    fingerprint: str = ""  # of the plan, for a state that outlives its job in a savepoint


def shard_starts(
    start: Start[Any], states: Sequence[ShardState], fingerprint: str, key: Key
) -> Iterator[Keyed]:
    for number, state in enumerate(states):
        yield to_key(number, start.holding(NoiseState(key, state, fingerprint)))


class Noise(Step):
    """Per shard: the only step that makes public data out of private data."""

    always_stateful = True

    def __init__(self, plan: Plan) -> None:
        self._shards, self._fingerprint = plan.prefilter.shards, fingerprint(plan)

    def check(self, state: NoiseState) -> None:
        if state.fingerprint not in ("", self._fingerprint):
            raise BeamDpError(
                "The spec, the model or the mechanism has changed since the job that this one "
                "resumes began, and its guarantee rests on them. Change it back."
            )

    def combine(self, number: int, first: int, stop: int, messages: Iterable[Message[Any]]) -> Any:
        tally = Tally()
        for message in messages:
            tally.add(message.content)
        return tally.total()

    def blocks(self, number: int, first: int, stop: int) -> Iterable[tuple[int, int]]:
        shard = self._shards[number]
        return engine.blocks(first, stop, len(shard.zones), shard.memory)

    def advance(
        self, number: int, state: NoiseState, combined: Cells, first: int, stop: int
    ) -> tuple[NoiseState, Sent]:
        shard = self._shards[number]
        counts = combined.dense(shard.zones, first, stop - first)
        after, noisy = shard.step(state.filter, counts, state.key)
        return dataclasses.replace(state, filter=after), [(number, noisy)]


def _save(block: Keyed, folder: ReleaseFolder, first_channels: Sequence[int]) -> None:
    (_, shard), message = block
    folder.write_once(*signal.part(first_channels[shard], message.first, message.content))


def _require_bounded_once(counts: Any, plan: Plan) -> None:
    """The noise covers what one person can add to the output of one `CountEvents`."""
    sources = lineage.find_all(counts, lineage.Counted)
    same_plan = all(_bounds_alike(source.plan, plan) for source in sources)
    if not (same_plan and lineage.comes_only_from(counts, lineage.Counted)):
        raise BeamDpError("Privatize takes the output of CountEvents with the same plan.")
    # Plain counts of different logs do add up: no step has to see all of a person's events.
    adds_up = counts.is_bounded and not bounding.needs_bounding(plan.spec)
    most = len({id(source.events) for source in sources}) if adds_up else 1
    if len(sources) > most or lineage.forks_since(counts, lineage.Counted):
        raise BeamDpError(
            "Privatize got several sets of counts, so a person who is in each would get their "
            "bounds in each. Flatten the events, and then apply CountEvents once."
        )
    lineage.require_single_copies(counts, "Privatize", since=lineage.Counted)
    lineage.require_each_file_once(counts, plan.spec, "Privatize")


def _bounds_alike(a: Plan, b: Plan) -> bool:
    if a.spec != b.spec:
        return False
    if a.spec.privacy.allowance:  # it holds only for the pre-filter that it was measured by
        return a.prefilter.to_dict() == b.prefilter.to_dict()
    return a.prefilter.zones == b.prefilter.zones


def fingerprint(plan: Plan) -> str:
    """Equal for plans that can share the state in a runner."""
    stated = {key: value for key, value in settings(plan.spec, FIXED).items() if value is not None}
    # The last digits of a sigma may differ between machines, and any sigma of a plan is enough.
    prefilter = plan.prefilter.to_dict()
    shape = [prefilter["taps"], [channel["feeds"] for channel in prefilter["channels"]]]
    shares = [f"{channel.sigma:.6g}" for channel in plan.prefilter.channels]
    groups = [[*group.channels, group.memory] for group in plan.groups]
    shares.append(plan.prefilter.privacy.noise)
    facts = [stated, plan.spec.input.ignore_zeros, shape, shares, groups, plan.delay]
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=int).encode()).hexdigest()
