"""A stream with a state: what its readers, its rounds and its commits do, apart from Beam.

Readers put events into the journal, and only then acknowledge them. Once all readers are past a
period's closing time, a round takes the journal's rows through the three steps, from the stored
state. Its result counts only if that state is still the stored one, and is published only after
it is stored. So a round may be lost, repeated or overtaken at any point without harm.
"""

import contextlib
import dataclasses
import json
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from beam_dp import files
from beam_dp.jobs import continuation
from beam_dp.jobs.durable import DurableRelease, StateChanged
from beam_dp.jobs.new_release import NewRelease
from beam_dp.jobs.scheduled import forget_files
from beam_dp.jobs.sinks import FolderSink
from beam_dp.plan.design import Plan
from beam_dp.privacy import bounding
from beam_dp.privacy.sorting import joined
from beam_dp.spec.clock import SECOND, now
from beam_dp.storage.local import join
from beam_dp.store import encoding
from beam_dp.store.journal import Journal, Label
from beam_dp.store.lease import Lease
from beam_dp.store.release import FileSizes
from beam_dp.store.state import State, StateFolder

# After a release's first start, the periods that are already over stay open this long.
GRACE = 10 * SECOND
_PROGRESS, _PROGRESS_VERSION = "progress.json", 1


@encoding.named("due entry")
@dataclasses.dataclass(frozen=True)
class DueEntry:
    """An entry of the journal that a round must read."""

    label: Label
    is_new: bool  # whether no commit has taken note of it yet
    from_offset: int  # a reader that was replaced has written the offsets before this one too


@encoding.named("listing")
@dataclasses.dataclass(frozen=True, repr=False)
class Listing:
    """What the journal held when a round began, for its commit."""

    names: list[str]
    positions: dict[str, int]


@dataclasses.dataclass(frozen=True)
class LiveRelease:
    release: DurableRelease
    plan: Plan
    new: NewRelease
    lease: Lease
    opens: int  # until this instant, the periods that are already over stay open
    interrupted: bool  # whether the last job was cut off, and may have left messages leased

    @staticmethod
    def of(
        release: DurableRelease, plan: Plan, new: NewRelease, state: State | None
    ) -> "LiveRelease":
        """For a job that starts from this state. It writes nothing."""
        lease = release.lease or Lease(release.folder.path, release.folder.storage, needed=True)
        opens = now() + (0 if state and state.next else GRACE)
        interrupted = bool(state and state.stream.owner)
        return LiveRelease(release, plan, new, lease, opens, interrupted)

    @property
    def journal(self) -> Journal:
        return Journal(self.release.folder.path, self.release.folder.storage)

    @property
    def file_sizes(self) -> FileSizes:
        spec, sinks = self.plan.spec, self.release.sinks
        size = max((s.periods_per_file for s in sinks if isinstance(s, FolderSink)), default=1)
        return FileSizes(len(spec.outputs), spec.time.periods, size, spec.time.closed(self.opens))

    def join(self) -> None:
        """Each worker calls this before it touches the state.

        In a pipeline of one's own, the first of them takes the state over. The command has done
        that already, so its workers never do: they could take it back from a later job.
        """
        self.new.require_reachable(self.release.folder.path)
        if self.release.lease is None and not self._is_ours(self.release.folder.load()):
            self.take_over()
            return
        self.load()
        with contextlib.suppress(StateChanged):  # by a commit of this job, in the meantime
            self.release.check()  # it may have been replaced by an older copy

    def take_over(self) -> None:
        """Makes this job the one that may commit, and charges a new release."""
        while not self._is_ours(self.release.folder.load()):
            if self.release.lease is None:
                self.lease.take()
            with contextlib.suppress(StateChanged):  # by another worker; the lease keeps jobs off
                self._claim()

    def _is_ours(self, found: tuple[State, str] | None) -> bool:
        return found is not None and found[0].stream.owner == self.lease.owner

    def _claim(self) -> None:
        state, version = self.release.prepare(self.plan, self.new)
        version = self.release.charge(self.new, state, version)
        state = dataclasses.replace(state, files=forget_files(state.files))
        # The last job may have been cut off with rows on their way through the pipeline.
        handed_on = state.handed_on and not self.interrupted
        stream = dataclasses.replace(state.stream, owner=self.lease.owner)
        self.release.save(dataclasses.replace(state, stream=stream, handed_on=handed_on), version)

    def load(self) -> tuple[State, str]:
        found = self.release.folder.load()
        if found is None or not self._is_ours(found):
            raise StateChanged.at(self.release.folder.path)
        return found

    def is_complete(self) -> bool:
        state, _ = self.load()
        return state.next == self.plan.spec.time.periods and not state.pending

    def positions(self, source: str) -> dict[int, int]:
        """Where to read on in each partition."""
        labels = self.journal.labels()  # first, as entries go only after the state has their ends
        known, own = _positions(self.load()[0], labels), f"{source}/"
        return {int(name[len(own) :]): at for name, at in known.items() if name.startswith(own)}

    def list_due(self, state: State, stop: int) -> tuple[list[DueEntry], Listing]:
        """For a round from the state's next period up to `stop`. It reads names, and no event."""
        labels, seen, due = self.journal.labels(), set(state.stream.seen), []
        covered: dict[tuple[str, int], int] = {}
        for label in sorted(labels, key=lambda label: label.begin):
            is_new = label.name not in seen
            if is_new or (label.first < stop and label.stop > state.next):
                partition = label.source, label.partition
                due.append(DueEntry(label, is_new, covered.get(partition, 0)))
                covered[partition] = max(covered.get(partition, 0), label.end)
        return due, Listing([label.name for label in labels], _positions(state, labels))

    def read_due(
        self, entries: Iterable[DueEntry], first: int, stop: int
    ) -> tuple[np.ndarray, Counter[str]]:
        """The entries' rows for these periods, and the operator's figures from the new entries.

        A missing entry is passed over. Entries are removed only after a commit, so another round
        has then committed these periods, and the result of this one will be thrown away.
        """
        rows, notes = [], Counter[str]()
        for due in entries:
            if entry := self.journal.read(due.label):
                period = entry.rows["period"]
                if due.is_new:
                    notes.update(entry.notes, late=int(entry.rows["count"][period < first].sum()))
                wanted = (period >= first) & (period < stop)
                if entry.offsets is not None:
                    wanted &= entry.offsets >= due.from_offset
                rows.append(entry.rows[wanted])
        return joined(rows, bounding.ROW), notes

    def commit(
        self, first: int, ending: continuation.Ending, listed: Listing, notes: Mapping[str, int]
    ) -> State:
        """Stores and publishes a round that began at period `first`, unless another did."""
        while True:
            state, version = self.load()
            if state.pending:
                with contextlib.suppress(StateChanged):  # another round published it too
                    self.release.publish(state, version)
            elif state.next == first:
                with contextlib.suppress(StateChanged):  # then the write below fails too
                    self.release.check_records(state, version)
                after = continuation.finish(
                    self.plan, state, ending, self.file_sizes, self.release.hands_on_rows
                )
                stream = dataclasses.replace(
                    state.stream,
                    positions=listed.positions,
                    seen=listed.names,
                    notes=Counter(state.stream.notes) + Counter(notes),
                )
                self.release.folder.save(dataclasses.replace(after, stream=stream), version)
            else:
                seen, labels = set(state.stream.seen), self.journal.labels()
                self.journal.remove(e for e in labels if e.stop <= state.next and e.name in seen)
                if state.next == self.plan.spec.time.periods and self.release.lease is None:
                    self.lease.give_up()
                return state

    def settle(self, cleanly: bool) -> State:
        """After the workers have stopped. `cleanly` if they kept every message that they took."""
        state, version = self.release.publish(*self.load())
        if cleanly:
            stream = dataclasses.replace(state.stream, owner="")
            self.release.folder.save(dataclasses.replace(state, stream=stream), version)
        return state

    def note_progress(self, read_until: int | None, trouble: str | None) -> None:
        folder = self.release.folder
        progress = {"updated": now(), "read_until": read_until, "trouble": trouble}
        data = files.to_json({"format_version": _PROGRESS_VERSION} | progress)
        folder.storage.write(join(folder.path, _PROGRESS), data)
        self.lease.renew()


def _positions(state: State, labels: Iterable[Label]) -> dict[str, int]:
    positions = dict(state.stream.positions)
    for label in labels:
        if label.partition >= 0:
            name = f"{label.source}/{label.partition}"
            positions[name] = max(positions.get(name, 0), label.end)
    return positions


def read_progress(folder: StateFolder) -> dict[str, Any] | None:
    found = folder.storage.read_version(join(folder.path, _PROGRESS))
    return dict(json.loads(found[0])) if found else None
