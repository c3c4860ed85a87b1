"""One run of a release that goes on from run to run.

A run commits by replacing the state file, which then also holds the files to be published. Only
after that does anything become visible, and a rerun publishes those same bytes. So a crash at
any point loses nothing, and no period ever gets noise twice.
"""

import dataclasses
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from beam_dp import files, mechanisms
from beam_dp.errors import BeamDpError
from beam_dp.jobs.continuation import SIGNAL_FOLDER, advance
from beam_dp.jobs.gather import Gathered
from beam_dp.jobs.reuse import differences
from beam_dp.plan.design import Plan, design, design_for_signal
from beam_dp.privacy import bounding, keys
from beam_dp.spec.clock import SECOND, format_instant
from beam_dp.spec.types import Spec
from beam_dp.storage.local import Storage, is_inside, is_remote
from beam_dp.store import ledger, release, signal
from beam_dp.store import state as state_file
from beam_dp.store.model import Model
from beam_dp.store.state import State

_FIXED = [
    *(f"time.{key}" for key in ("period", "start", "end", "horizon", "timezone")),
    *(f"privacy.{key}" for key in ("epsilon", "delta", "calibration", "events_per_visit")),
    *(f"privacy.{key}" for key in ("visits_per_zone", "min_gap", "zones_per_person")),
    "input.person",
    "zones",
    "outputs",
]

# Counts the input and these other files, from one instant up to another.
Gather = Callable[[Sequence[str], int, int], Gathered]


@dataclasses.dataclass(frozen=True)
class Outcome:
    first: int  # the periods that this run published
    stop: int
    private: bool
    notes: Counter[str] | None = None  # None if there was nothing to do
    unread: Sequence[str] = ()
    continued: bool = False  # whether an earlier run began the release


@dataclasses.dataclass(frozen=True)
class ScheduledRun:
    spec: Spec
    folder: Path
    output: release.ReleaseFolder
    model: Model | None = None
    mechanism: str | None = None
    new_key: Callable[[str], keys.Key] = keys.make_key  # from a release id
    private: bool = True
    allow_empty: bool = False
    signal_copy: release.ReleaseFolder | None = None
    announce: Callable[[bytes], None] | None = None  # gets each Parquet part

    def run(self, until: int, gather: Gather) -> Outcome:
        """Publishes the periods that end at or before the instant `until`."""
        self._check_folder()
        stop = self._periods_until(until)
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.folder.chmod(0o700)
        busy = f"{self.folder}: another run is using this state. Wait until it has ended."
        with files.locked(self.folder / "lock", busy):
            for leftover in self.folder.glob(".*.tmp"):
                leftover.unlink()
            state = self._resume()
            if state and stop <= state.next:
                return Outcome(state.published, state.published, state.origin.private)
            plan = self._plan(state)
            state = state or self._begin(plan)
            clock = self.spec.time
            last = clock.start + stop * clock.period
            gathered = gather(
                state.unread, clock.start + state.next * clock.period, min(last, clock.stop or last)
            )
            if not gathered.notes["rows_in_range"] and not self.allow_empty:
                raise BeamDpError(
                    f"The input has no rows from {clock.label(state.next)} to {clock.label(stop)}, "
                    "and a published period cannot be redone. Check --input and --until. If it "
                    "really was that quiet, add --allow-empty."
                )
            after = advance(plan, state, gathered, stop, self.folder)
            self._charge(state)
            state_file.save(self.folder, after)
            self._publish(after)
            return Outcome(
                state.published,
                after.published,
                after.origin.private,
                gathered.notes,
                after.unread,
                state.next > 0,
            )

    def _charge(self, state: State) -> None:
        """A new release stores its id first, so that a rerun after a crash is not charged again."""
        is_new = not (self.folder / state_file.FILE).exists()
        if is_new:
            state_file.save(self.folder, state)
        try:
            ledger.charge(state.origin.release_id, self.spec, state.origin.prefilter)
        except BeamDpError:
            if is_new:
                (self.folder / state_file.FILE).unlink()
            raise

    def _check_folder(self) -> None:
        for published in filter(None, (self.output, self.signal_copy)):
            if is_inside(str(self.folder), published.path) or is_inside(
                published.path, str(self.folder)
            ):
                raise BeamDpError(
                    f"--state {self.folder} and {published.path} lie one inside the other. The "
                    "state "
                    "holds the key and raw counts: keep it apart from all that is published."
                )
        files.require_writable_folder(self.folder)

    def _periods_until(self, until: int) -> int:
        clock = self.spec.time
        shown = format_instant(until, clock.timezone)
        if clock.stop is not None and until >= clock.stop:
            until, periods = clock.stop, clock.require_periods()
        else:
            periods = (until - clock.start) // clock.period
        if until > time.time() * SECOND:
            raise BeamDpError(
                f"--until {shown} is in the future, whose events no log has. Use an earlier time."
            )
        if not periods > 0:
            raise BeamDpError(
                f"--until {shown} is before the first period ends. Use {clock.label(1)} or later."
            )
        return periods

    def _resume(self) -> State | None:
        """The state, checked against the spec and the output, with an open commit completed."""
        state, manifest = state_file.load(self.folder), self.output.manifest()
        if state is None:
            if (
                manifest
                or self.output.has(release.part_name(0))
                or (self.folder / SIGNAL_FOLDER).exists()
            ):
                raise BeamDpError(
                    f"{self.folder} has no state, yet a release has begun in {self.output.path}. "
                    "Starting over would publish its periods twice. Restore the state, or start a "
                    "new release, in new folders, with time.start where this one ends."
                )
            for folder in filter(None, (self.output, self.signal_copy)):
                folder.require_empty()
            return None
        if changed := differences(self.spec, state.origin.spec, _FIXED):
            raise BeamDpError(
                f"{', '.join(changed)} changed since this release began, and its one guarantee "
                "and its table rest on that. Change it back, or start a new release, in new "
                "folders, where this one ends. `beam-dp apply` gives other outputs at no cost."
            )
        if not self.private and state.origin.private:
            raise BeamDpError("--insecure-seed cannot apply to a private release. Leave it out.")
        if manifest and manifest.get("release_id") != state.origin.release_id:
            raise BeamDpError(
                f"{self.output.path} holds another release than {self.folder}. Pair the right "
                "folders."
            )
        reached = manifest["noised_periods"] if manifest else 0
        if reached > state.next or self.output.has(release.part_name(state.published)):
            raise BeamDpError(
                f"{self.folder} is an older copy of the state: the release has gone beyond "
                f"{self.spec.time.label(state.next)}. Restore the latest copy, or start a new "
                "release, in new folders, where this one ends."
            )
        if state.pending:
            return self._publish(state)
        if reached < state.next:
            raise BeamDpError(
                f"{self.output.path} lacks periods that this state has published. Name the "
                "release's own folder, or rebuild it from the state's signal with `beam-dp apply`."
            )
        return state

    def _plan(self, state: State | None) -> Plan:
        if state is None:
            return design(self.spec, model=self.model, mechanism=self.mechanism)
        kept = state.mechanism if mechanisms.named(state.mechanism).needs_model else None
        mechanism = self.mechanism or self.spec.mechanism.type or kept
        return design_for_signal(
            self.spec, state.origin.prefilter, state.origin.mechanism, self.model, mechanism
        )

    def _begin(self, plan: Plan) -> State:
        release_id, channels = keys.new_release_id(), len(plan.prefilter.channels)
        return State(
            origin=signal.Origin(
                release_id, self.private, self.spec, plan.mechanism, plan.prefilter
            ),
            key=self.new_key(release_id),
            mechanism=plan.mechanism,
            next=0,
            published=0,
            counts=np.zeros((len(plan.prefilter.zones), 0), np.int64),
            signal=np.zeros((channels, 0), np.int64),
            corrections=np.zeros((channels, 0)),
            usage=bounding.Screen(self.spec).initial_state(),
            ledger=None,
            unread=[],
            pending={},
        )

    def _publish(self, state: State) -> State:
        own = release.ReleaseFolder(str(self.folder / SIGNAL_FOLDER), Storage())
        for name, data in state.pending.items():
            if name.startswith(SIGNAL_FOLDER):
                for folder in filter(None, (own, self.signal_copy)):
                    folder.write_once(signal.MANIFEST, signal.manifest(state.origin))
                    folder.write_once(name.partition("/")[2], data)
            elif name == release.MANIFEST:
                self.output.write(name, data)
            else:
                self.output.write_once(name, data)
                if self.announce:
                    self.announce(data)
        done = dataclasses.replace(state, pending={})
        state_file.save(self.folder, done)
        return done


def state_folder(path: str) -> Path:
    if is_remote(path):
        raise BeamDpError(
            f"--state {path}: the state needs file locks and owner-only permissions. Use a local "
            "or mounted folder; the input and the output may be remote."
        )
    return Path(path)
