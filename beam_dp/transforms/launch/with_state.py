"""The command's scheduled run and durable stream: `PrivateFilter` with a state, under a lease."""

import dataclasses
import functools
import logging
import secrets
from collections import Counter
from typing import Any

from beam_dp.errors import BeamDpError
from beam_dp.jobs import continuation, scheduled
from beam_dp.jobs.durable import DurableRelease, check_key
from beam_dp.jobs.live import LiveRelease
from beam_dp.jobs.new_release import NewRelease
from beam_dp.logs import reading
from beam_dp.logs.rows import Decoder
from beam_dp.plan.design import Plan
from beam_dp.spec import limits
from beam_dp.spec.clock import format_instant
from beam_dp.storage.local import is_remote, join
from beam_dp.store import state as state_file
from beam_dp.store.lease import Lease
from beam_dp.store.release import ReleaseFolder
from beam_dp.store.state import State, StateFolder
from beam_dp.transforms.launch.job import Job, Outcome
from beam_dp.transforms.launch.launcher import Watch, launch, stopping_on_signals
from beam_dp.transforms.launch.options import ChosenRunner
from beam_dp.transforms.runtime.storage import STORAGE, absolute
from beam_dp.transforms.sinks.write import sink_for

# The notes that count only the events of a commit's own periods.
_PER_COMMIT = ("events", "rows_in_range", "repeated", "over_bounds", "model_misfits")


def run(job: Job, runner: ChosenRunner) -> Outcome | None:
    """None if the graph was only built."""
    folder = StateFolder(absolute(str(job.state)), STORAGE)
    if job.streaming and runner.traits.is_hosted and not is_remote(folder.path):
        raise BeamDpError("Dataflow's workers cannot reach a local --state. Keep it on gs://.")
    stop = None if job.until is None else scheduled.periods_until(job.spec.time, job.until)
    # A lock dies with this process, which a stream's remote workers outlive.
    outlives = job.streaming and not runner.on_this_machine
    lease = Lease(folder.path, STORAGE, needed=outlives or is_remote(folder.path))
    copy = ReleaseFolder(absolute(job.save_signal), STORAGE) if job.save_signal else None
    sinks: Any = [sink_for(each, job.periods_per_file, job.kafka_config) for each in job.outputs]
    release = DurableRelease(job.spec, folder, copy, sinks, lease, hands_on_rows=False)
    release.check_places()
    if runner.only_builds:
        plan, _ = _design(job, release, folder.current())
        launch(runner, functools.partial(_build, job, plan, release, stop))
        return None
    with lease.held():
        release.remove_drafts()
        spec = continuation.reading_ids_as_before(job.spec, folder.current())
        release = dataclasses.replace(release, spec=spec)
        state, _ = release.resume() or (None, None)
        if stop is None:
            return _stream(job, runner, release, *_design(job, release, state), state)
        if state and stop <= state.next:
            return Outcome(state.published, state.published, state.private, state.mechanism)
        return _up_to(stop, job, runner, release, *_design(job, release, state))


def _design(job: Job, release: DurableRelease, state: State | None) -> tuple[Plan, NewRelease]:
    plan = continuation.design_next(release.spec, state, job.model, job.mechanism)
    new = job.private_filter(plan).privatize.new
    check_key(state, new)
    if state is None:
        new.require_room()
    return plan, new


def _build(job: Job, plan: Plan, release: DurableRelease, stop: int | None, pipeline: Any) -> None:
    until = None if stop is None else format_instant(plan.spec.time.instant(stop))
    private = job.private_filter(plan, state=release, until=until, allow_empty=job.allow_empty)
    job.build(pipeline, plan, private)


def _stream(
    job: Job,
    runner: ChosenRunner,
    release: DurableRelease,
    plan: Plan,
    new: NewRelease,
    before: State | None,
) -> Outcome:
    live, clock = LiveRelease.of(release, plan, new, before), plan.spec.time
    first = before.published if before else 0

    def build(pipeline: Any) -> None:
        _build(job, plan, release, None, pipeline)
        live.take_over()  # here, so that a ledger need not be within the workers' reach
        logging.getLogger("beam_dp").info("Publishing every period from %s on.", clock.label(first))

    if before and before.next == clock.periods:
        return Outcome(first, first, before.private, before.mechanism)
    with stopping_on_signals():
        notes = launch(runner, build, Watch(lambda _: live.is_complete()))
        after = live.settle(cleanly=notes["readers_done"] > notes["readers_unsettled"])
    earlier = before.stream.notes.get("late", 0) if before else 0
    notes["late"] = after.stream.notes.get("late", 0) - earlier
    return Outcome(first, after.published, after.private, after.mechanism, notes)


def _up_to(
    stop: int, job: Job, runner: ChosenRunner, release: DurableRelease, plan: Plan, new: NewRelease
) -> Outcome:
    """One pipeline for each commit. Only a very large run has several."""
    before, version = release.prepare(plan, new)
    if stop - before.next > limits.PERIODS:
        raise BeamDpError(f"One run can cover {limits.PERIODS:,} periods. Use an earlier --until.")
    scheduled.require_no_stream(release, before)
    most, state, notes = scheduled.periods_per_commit(plan), before, Counter[str]()
    if stop - before.next > most and not job.allow_empty:
        _require_rows(job, plan, before, stop)
        job = dataclasses.replace(job, allow_empty=True)
    for end in [*range(before.next + most, stop, most), stop]:
        if runner.on_this_machine:
            heard = launch(runner, functools.partial(_build, job, plan, release, end))
            state = _committed(release.folder, end)
        else:
            proposed, heard = _on_remote_workers(job, runner, release, plan, state, end)
            state, version = release.commit(new, state, version, proposed)
        notes = _with_later_commit(notes, heard) if notes else heard
    unfinished = [path for path, stamp in state.files.items() if stamp is None]
    return Outcome(
        before.filed, state.filed, state.private, plan.mechanism, notes, unfinished, before.next > 0
    )


def _committed(folder: StateFolder, stop: int) -> State:
    state = folder.current()
    if state is None or state.next != stop:
        raise BeamDpError(f"{folder.path}: the workers left no result. Check that they reach it.")
    return state


def _require_rows(job: Job, plan: Plan, state: State, stop: int) -> None:
    """Anywhere in the run's periods, though some of its commits may have none."""
    clock, files = plan.spec.time, reading.find_files(job.inputs, STORAGE)
    files |= scheduled.plan_files(files, state.files, plan.spec, STORAGE)[0]
    for piece in reading.read_files(files, Decoder(plan.spec), STORAGE):
        times = piece.decoded.events.time
        if ((times >= clock.instant(state.next)) & (times < clock.instant(stop))).any():
            return
    raise scheduled.no_rows(clock, state.next, stop)


def _with_later_commit(earlier: Counter[str], later: Counter[str]) -> Counter[str]:
    """Each commit has read all of the files, so most notes must not be added up."""
    both = earlier + Counter({name: later[name] for name in _PER_COMMIT})
    both["after_range"] = later["after_range"]
    return both


class _HandoverFolder(StateFolder):
    """It has one writer at a time, so it may be on any file system that Beam knows."""

    def load(self) -> tuple[State, str]:
        path = join(self.path, state_file.FILE)
        return state_file.from_bytes(self.storage.read(path), path), "any"

    def save(self, state: State, version: str | None) -> str:
        self.storage.write(join(self.path, state_file.FILE), state_file.to_bytes(state))
        return "any"


class _Handover(DurableRelease):
    """A copy of the state for remote workers, who may reach neither the ledger nor the outputs.
    They commit to the copy, and the command then charges, stores and publishes the result."""

    def check(self) -> tuple[State, str] | None:
        return self.folder.load()

    def charge(self, new: NewRelease, state: State, version: str | None) -> str:
        return str(version)

    def publish(self, state: State, version: str) -> tuple[State, str]:
        return state, version


def _on_remote_workers(
    job: Job, runner: ChosenRunner, release: DurableRelease, plan: Plan, state: State, stop: int
) -> tuple[State, Counter[str]]:
    shared = join(release.folder.path, "handover")
    if not is_remote(shared):
        if not runner.option("temp_location"):
            raise BeamDpError(
                "Remote workers cannot reach a local --state. Keep it on gs:// or s3://, or give "
                "as --temp_location a private folder that both sides can reach."
            )
        shared = join(runner.option("temp_location"), secrets.token_hex(8))
    folder = _HandoverFolder(shared, STORAGE)
    copy = _Handover(plan.spec, folder, lease=release.lease, hands_on_rows=False)
    STORAGE.remove_folder(shared)
    try:
        copy.save(state, None)
        notes = launch(runner, functools.partial(_build, job, plan, copy, stop))
        return _committed(folder, stop), notes
    finally:
        STORAGE.remove_folder(shared)
