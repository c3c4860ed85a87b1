"""A release that is continued from a state folder, by scheduled runs or as a stream.

A job commits by replacing the state, which then also holds the files to be published. Only after
that does anything become visible, and a later job publishes those same bytes. So a crash at any
point loses nothing, and no period is published with two different noises.
"""

import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path

from beam_dp import files
from beam_dp.errors import BeamDpError
from beam_dp.jobs import continuation
from beam_dp.jobs.new_release import NewRelease
from beam_dp.jobs.sinks import Sink
from beam_dp.mechanisms.common.group import Estimates
from beam_dp.plan.design import Plan
from beam_dp.spec.types import Spec
from beam_dp.storage.local import is_inside, is_remote, join
from beam_dp.store import ledger, signal
from beam_dp.store.lease import Lease
from beam_dp.store.release import ReleaseFolder
from beam_dp.store.state import FILE, SIGNAL_FOLDER, State, StateFolder

_LOG = logging.getLogger("beam_dp")
_ALONE = (
    "Beginning a new release in %s. With no WriteRelease and no ledger, nothing would show that "
    "this state was lost or restored, and periods would then be published again with other noise."
)


class StateChanged(BeamDpError):
    """Someone else has replaced the state since it was read."""

    @staticmethod
    def at(path: str) -> "StateChanged":
        return StateChanged(
            f"{path}: another run is using this state, so this one stops. Nothing was lost. Run "
            "one job at a time."
        )


@dataclasses.dataclass(frozen=True)
class DurableRelease:
    """The places of the release. Workers get a copy."""

    spec: Spec
    folder: StateFolder
    signal_copy: ReleaseFolder | None = None
    sinks: list[Sink] = dataclasses.field(default_factory=list)
    # The command holds the lease for its workers, and has no step that takes rows.
    lease: Lease | None = None
    hands_on_rows: bool = True

    @property
    def _signals(self) -> list[ReleaseFolder]:
        own = ReleaseFolder(join(self.folder.path, SIGNAL_FOLDER), self.folder.storage)
        return [own, self.signal_copy] if self.signal_copy else [own]

    def check_places(self) -> None:
        own = self.folder.path
        published = [sink.place for sink in self.sinks] + [s.path for s in self._signals[1:]]
        for place in published:
            if is_inside(own, place) or is_inside(place, own):
                raise BeamDpError(
                    f"--state {own} and {place} lie one inside the other. The state holds raw "
                    "counts: keep it apart from all that is published."
                )
        if not is_remote(own):
            files.require_writable_folder(own)

    def check(self) -> tuple[State, str] | None:
        """The state and its version, if the spec may continue it and nothing is ahead of it.
        It writes nothing."""
        self.check_places()
        found = self.folder.load()
        state, version = found or (None, None)
        if state:
            continuation.require_same_terms(self.spec, state)
        ahead = (sink.place for sink in self.sinks if sink.is_ahead_of(state, self.spec))
        self._refuse_if_behind(state, version, ahead)
        self.check_records(state, version)
        return found

    def check_records(self, state: State | None, version: str | None) -> None:
        """Refuses a state that is behind its signal or its ledger. It is quick enough for each
        commit of a stream."""
        self._refuse_if_behind(state, version, self._records_ahead_of(state))

    def _refuse_if_behind(
        self, state: State | None, version: str | None, ahead: Iterator[str]
    ) -> None:
        if place := next(ahead, None):
            if (self.folder.load() or (None, None))[1] != version:
                raise StateChanged.at(self.folder.path)
            raise _behind(self.folder.path, state, place)

    def _records_ahead_of(self, state: State | None) -> Iterator[str]:
        if state is None:
            if self._signals[0].has(signal.MANIFEST):
                yield self._signals[0].path
            if self.signal_copy:
                self.signal_copy.require_empty()
            return
        for folder in self._signals:
            if signal.goes_beyond(folder, state.next - state.held_signal, state.next):
                yield folder.path
        budget, storage = self.spec.privacy.budget, self.folder.storage
        if budget and ledger.progress_of(state.origin.release_id, self.spec, storage) > state.next:
            yield budget.ledger

    def resume(self) -> tuple[State, str] | None:
        """As `check`, and completes what an interrupted job had committed."""
        found = self.check()
        return found and self.publish(*found)

    def remove_drafts(self) -> None:
        """Killed jobs leave them, with raw data. Only the holder of the lease may call this."""
        if not is_remote(self.folder.path):
            for draft in [*Path(self.folder.path).glob(".*.tmp")]:
                draft.unlink(missing_ok=True)

    def prepare(self, plan: Plan, new: NewRelease) -> tuple[State, str | None]:
        """The state from which the plan goes on. A new release's is not stored yet, and so has
        no version."""
        new.require_reachable(self.folder.path)
        state, version = self.resume() or (continuation.first_state(new), None)
        if not continuation.shares_prefilter(plan, state):
            raise StateChanged.at(self.folder.path)
        return continuation.adopt(plan, state, self.folder), version

    def charge(self, new: NewRelease, state: State, version: str | None) -> str:
        """A new release stores its id first, so that a rerun after a crash is not charged again."""
        saved = version or self.save(state, None)
        if version is None and not (self.sinks or self.spec.privacy.budget):
            _LOG.warning(_ALONE, self.folder.path)
        try:
            new.charge(state.origin.release_id)
        except BeamDpError:
            if version is None:
                self.folder.storage.remove([join(self.folder.path, FILE)])
            raise
        return saved

    def commit(
        self, new: NewRelease, before: State, version: str | None, after: State
    ) -> tuple[State, str]:
        """Charges the release, replaces the state, and only then publishes."""
        return self.publish(after, self.save(after, self.charge(new, before, version)))

    def save(self, state: State, version: str | None) -> str:
        if saved := self.folder.save(state, version):
            return saved
        raise StateChanged.at(self.folder.path)

    def publish(self, state: State, version: str) -> tuple[State, str]:
        """Sends what the state has committed to every destination. Safe to repeat."""
        if not state.pending:
            return state, version
        ledger.note_progress(state.origin.release_id, state.next, self.spec, self.folder.storage)
        signal_files, publication = continuation.pending_of(state)
        for folder in self._signals:
            signal.append(folder, state.origin, signal_files)
        if state.held_signal:
            signal.note_unfiled(self._signals[0], state.next)
        for sink in self.sinks:
            sink.publish(publication)
        done = dataclasses.replace(state, pending={})
        return done, self.save(done, version)

    def hand_on(self, again: bool = False) -> Iterator[Estimates]:
        """The committed rows that the steps after `PrivateFilter` have not had yet, or with
        `again` those of the last commit in any case. Once the caller asks for more, the state
        records that they were taken."""
        found = self.folder.load() if self.hands_on_rows else None
        if found is None or found[0].outbox is None:
            if found and again:
                _LOG.warning("The command made the last run and kept no rows. Use beam_dp.apply.")
            return
        state, version = found
        if again or not state.handed_on:
            yield found[0].outbox
        if not state.handed_on:  # If another writer came first, they are only handed on again.
            self.folder.save(dataclasses.replace(state, handed_on=True), version)


def check_key(state: State | None, new: NewRelease) -> None:
    """A release that has begun keeps the key that it has."""
    if state and state.origin.private and new.insecure_seed is not None:
        raise BeamDpError("--insecure-seed cannot apply to a private release. Leave it out.")
    if state and new.read_secret and new.key(state.origin.release_id) != state.key:
        _LOG.warning(
            "The secret is not used, as this release has its key in the state. Leave it out."
        )


def _behind(path: str, state: State | None, ahead: str) -> BeamDpError:
    if state is None:
        return BeamDpError(
            f"{path} has no state, yet a release has begun in {ahead}. Starting over would "
            "publish its periods twice. Restore the state, or start a new release, in new "
            "folders, with time.start where this one ends."
        )
    return BeamDpError(
        f"{path} is an older copy of the state: {ahead} shows that the release has gone beyond "
        f"{state.origin.spec.time.label(state.next)}. Restore the latest copy, or start a new "
        "release, in new folders, where this one ends."
    )
