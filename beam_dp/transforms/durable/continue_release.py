"""`PrivateFilter` with a state folder. Building it checks the state, and writes nothing."""

import dataclasses
import datetime as dt
import os
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import Timestamp

from beam_dp.errors import BeamDpError
from beam_dp.jobs import continuation
from beam_dp.jobs.durable import DurableRelease, check_key
from beam_dp.jobs.live import LiveRelease
from beam_dp.jobs.new_release import NewRelease, unreachable
from beam_dp.jobs.scheduled import ScheduledRun, periods_per_commit, periods_until
from beam_dp.plan.design import Plan, design_for_signal
from beam_dp.spec.clock import parse_instant
from beam_dp.storage.local import is_remote
from beam_dp.store.release import ReleaseFolder
from beam_dp.store.state import State, StateFolder
from beam_dp.transforms.durable import live, scheduled
from beam_dp.transforms.rows import to_rows
from beam_dp.transforms.runtime import display, lineage, runners
from beam_dp.transforms.runtime.messages import FOR_EVER
from beam_dp.transforms.runtime.storage import STORAGE, absolute, use_options


class ContinueRelease(beam.PTransform):
    """Events to the rows of a scheduled run or of a durable stream. See `PrivateFilter`."""

    def __init__(
        self,
        plan: Plan,
        new: NewRelease,
        *,
        state: str | os.PathLike[str] | DurableRelease,
        until: str | dt.date | None,
        allow_empty: bool,
        times: str,
        signal_copy: ReleaseFolder | None,
        dead_letters: Any,
    ) -> None:
        super().__init__()
        if not isinstance(state, DurableRelease):
            state = DurableRelease(plan.spec, StateFolder(absolute(state), STORAGE), signal_copy)
        self._plan, self._new, self._release = plan, new, state
        self._until = None if until is None else _to_instant(until, plan.spec.time.timezone)
        self._allow_empty, self._times, self._dead_letters = allow_empty, times, dead_letters

    def display_data(self) -> dict[str, Any]:
        return display.items(state=self._release.folder.path)

    def expand(self, events: beam.PCollection) -> beam.PCollection:
        # `WriteRelease` adds its sinks to this copy, as the commit has to publish to them.
        release = dataclasses.replace(self._release, sinks=[])
        self._check_pipeline(events, release)
        state, _ = release.check() or (None, None)
        if release.lease is None:  # else the command has done this
            check_key(state, self._new)
        if state is None and release.lease is None:
            self._new.require_room()
        plan = _for_state(self._plan, state)
        new = NewRelease.of(plan, STORAGE, self._new.read_secret, self._new.insecure_seed)
        if self._until is None:
            stream = LiveRelease.of(release, plan, new, state)
            committed, periods = live.run(events, stream, state, self._dead_letters), FOR_EVER
        else:
            first, stop = _range(plan, state, self._until)
            run = ScheduledRun(release, plan, new, first, stop, self._allow_empty)
            committed, periods = scheduled.run(events, run, state), stop - first
        rows = to_rows(committed, plan, self._times, periods)
        private = state.private and plan.private if state else new.unnamed.private
        return lineage.mark(rows, lineage.Noised(self._plan, private, durable=release))

    def _check_pipeline(self, events: Any, release: DurableRelease) -> None:
        if events.is_bounded and self._until is None:
            raise BeamDpError(
                "With a bounded input, state needs until: the time up to which the input is "
                "complete. Give both."
            )
        if not events.is_bounded and (self._until is not None or self._allow_empty):
            raise BeamDpError(
                "until and allow_empty are for bounded inputs; a stream runs until time.end. "
                "Leave them out."
            )
        options, budget = runners.options_of(events), release.spec.privacy.budget
        for flag in ("template_location", "output_executable_path"):
            if options.get(flag):
                raise BeamDpError(
                    f"--{flag} saves a graph to run later, and the graph of a job with a state "
                    "depends on how far that state has come. Submit each run instead."
                )
        if release.lease is None:
            use_options(events.pipeline.options)
            places = [release.folder.path, *([budget.ledger] if budget else [])]
            if runners.of(events).is_hosted and (local := [p for p in places if not is_remote(p)]):
                raise unreachable(local[0])


def _to_instant(until: Any, timezone: str) -> int:
    if isinstance(until, Timestamp):
        return int(until.micros)
    try:
        return parse_instant(str(until), timezone)
    except BeamDpError as error:
        raise BeamDpError(f"until: {error}") from None


def _for_state(plan: Plan, state: State | None) -> Plan:
    """The plan's post-filter on the pre-filter that the release's first run has fixed."""
    if state and not continuation.shares_prefilter(plan, state):
        prefilter, made_by = state.origin.prefilter, state.origin.mechanism
        plan = design_for_signal(plan.spec, prefilter, made_by, plan.model, plan.mechanism)
    return dataclasses.replace(plan, model=None)  # which would only make the graph larger


def _range(plan: Plan, state: State | None, until: int) -> tuple[int, int]:
    """The periods that the run adds. There are none if the release has come that far."""
    clock, most = plan.spec.time, periods_per_commit(plan)
    stop = periods_until(clock, until)
    first = min(state.next if state else 0, stop)
    if stop - first > most:
        raise BeamDpError(
            f"One run of this release can add {most:,} periods. Run it with until="
            f"{clock.label(first + most)!r} first, or use `beam-dp run`, which does that itself."
        )
    return first, stop
