"""A stream with a state: what its readers, its rounds and its commits do, apart from Beam.

Readers put events into the journal, and only then acknowledge them. Once all readers are past a
period's closing time, a round takes the journal's rows through the three steps, from the stored
state. Its result counts only if that state is still the stored one, and is published only after
it is stored. So a round may be lost, repeated or overtaken at any point without harm.
"""

import contextlib
import dataclasses
import json
import logging
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from beam_dp import files
from beam_dp.errors import listing
from beam_dp.jobs import continuation
from beam_dp.jobs.ongoing import Ongoing, Request
from beam_dp.plan.design import Plan
from beam_dp.privacy import bounding
from beam_dp.spec.clock import SECOND, now
from beam_dp.storage.local import is_remote, join
from beam_dp.store import encoding
from beam_dp.store.journal import Entry, Journal, Label
from beam_dp.store.lease import Lease
from beam_dp.store.release import Cuts
from beam_dp.store.state import State, StateFolder

# After a release's first start, the periods that are already over stay open this long.
GRACE = 10 * SECOND
_PROGRESS, _PROGRESS_VERSION = "progress.json", 1


@encoding.named("intake")
@dataclasses.dataclass(frozen=True, repr=False)
class Intake:
    """What a round found in the journal, for its commit."""

    seen: list[str]
    positions: dict[str, int]
    notes: dict[str, int]


@dataclasses.dataclass(frozen=True)
class LiveRelease:
    ongoing: Ongoing
    plan: Plan
    lease: Lease
    source: str  # a name, of letters and digits, under which its offsets are kept
    cuts: Cuts
    opens: int  # until this instant, events for periods that are already over are not late
    leased: bool  # whether the last job was cut off, and may have left messages leased

    @property
    def journal(self) -> Journal:
        return Journal(self.ongoing.folder.path, self.ongoing.folder.storage)

    def load(self) -> tuple[State, str]:
        found = self.ongoing.folder.load()
        if found is None or found[0].stream.owner != self.lease.owner:
            raise self.ongoing.taken_over()
        return found

    def is_complete(self) -> bool:
        state, _ = self.load()
        return state.next == self.plan.spec.time.periods and not state.pending

    def _positions(self, state: State, labels: list[Label]) -> dict[str, int]:
        positions = dict(state.stream.positions)
        for label in labels:
            if label.partition >= 0:
                name = f"{label.source}/{label.partition}"
                positions[name] = max(positions.get(name, 0), label.end)
        return positions

    def positions(self) -> dict[int, int]:
        """Where to read on in each partition."""
        labels = self.journal.labels()  # first, as entries go only after the state has their ends
        known, own = self._positions(self.load()[0], labels), f"{self.source}/"
        return {int(name[len(own) :]): at for name, at in known.items() if name.startswith(own)}

    def collect(self, state: State, stop: int) -> tuple[np.ndarray, Intake] | None:
        """The journal's rows for the periods from the state's next up to `stop`. None if another
        round has got ahead."""
        labels, seen, notes = self.journal.labels(), set(state.stream.seen), Counter[str]()
        taken: dict[tuple[str, int], list[tuple[Label, Entry]]] = {}
        for label in labels:
            is_new, is_due = label.name not in seen, label.first < stop and label.stop > state.next
            if not (is_new or is_due):
                continue
            if (entry := self.journal.read(label)) is None:
                return None
            period = entry.rows["period"]
            if is_new:
                notes.update(entry.notes, late=int(entry.rows["count"][period < state.next].sum()))
            due = (period >= state.next) & (period < stop)
            offsets = None if entry.offsets is None else entry.offsets[due]
            entry = Entry(entry.rows[due], offsets, {})
            taken.setdefault((label.source, label.partition), []).append((label, entry))
        rows = [np.zeros(0, bounding.ROW), *(r for own in taken.values() for r in _once(own))]
        intake = Intake([label.name for label in labels], self._positions(state, labels), notes)
        return np.concatenate(rows), intake

    def commit(self, first: int, ending: continuation.Ending, intake: Intake) -> State:
        """Stores and publishes a round that began at period `first`, unless another did."""
        while True:
            state, version = self.load()
            if state.pending:
                self.ongoing.put_out(state)
                self.ongoing.folder.save(dataclasses.replace(state, pending={}), version)
            elif state.next == first:
                after = continuation.finish(self.plan, state, ending, self.cuts)
                notes = Counter(state.stream.notes) + Counter(intake.notes)
                stream = dataclasses.replace(
                    state.stream, positions=intake.positions, seen=intake.seen, notes=notes
                )
                self.ongoing.folder.save(dataclasses.replace(after, stream=stream), version)
            else:
                seen, labels = set(state.stream.seen), self.journal.labels()
                self.journal.remove(e for e in labels if e.stop <= state.next and e.name in seen)
                return state

    def settle(self, cleanly: bool) -> State:
        """After the workers have stopped. `cleanly` if they kept every message that they took."""
        state, version = self.ongoing.publish(*self.load())
        if cleanly:
            stream = dataclasses.replace(state.stream, owner="")
            self.ongoing.folder.save(dataclasses.replace(state, stream=stream), version)
        return state

    def note_progress(self, read_until: int | None, trouble: str | None) -> None:
        folder = self.ongoing.folder
        progress = {"updated": now(), "read_until": read_until, "trouble": trouble}
        data = files.to_json({"format_version": _PROGRESS_VERSION} | progress)
        folder.storage.write(join(folder.path, _PROGRESS), data)
        self.lease.renew()


def _once(entries: list[tuple[Label, Entry]]) -> Iterator[np.ndarray]:
    """The rows of one partition. A reader that was replaced may have written some offsets too."""
    reached = 0
    for label, entry in sorted(entries, key=lambda pair: pair[0].begin):
        overlaps = entry.offsets is not None and label.begin < reached
        yield entry.rows[entry.offsets >= reached] if overlaps else entry.rows  # type: ignore[operator]
        reached = max(reached, label.end)


def read_progress(folder: StateFolder) -> dict[str, Any] | None:
    found = folder.storage.read_version(join(folder.path, _PROGRESS))
    return dict(json.loads(found[0])) if found else None


@contextlib.contextmanager
def opened(
    ongoing: Ongoing, request: Request, source: str, periods_per_file: int, detached: bool
) -> Iterator[LiveRelease]:
    """Takes the state over, and charges a new release. Workers are `detached` if they outlive
    this process."""
    folder = ongoing.folder
    ongoing.check_places()
    lease = Lease(folder.path, folder.storage, detached or is_remote(folder.path))
    with lease.held():
        found, version = ongoing.resume(request) or (None, None)
        plan, state = ongoing.prepare(request, found)
        if unfinished := [path for path, stamp in state.files.items() if stamp is None]:
            logging.getLogger("beam_dp").warning(
                "%s had events after the last --until. A stream reads no files, so they count "
                "only if the source has them too.",
                listing(unfinished, 3),
            )
            state = dataclasses.replace(state, files={})
        opens, clock = now() + (0 if state.next else GRACE), plan.spec.time
        stream = dataclasses.replace(state.stream, owner=lease.owner)
        ongoing.save(
            dataclasses.replace(state, stream=stream), ongoing.charge(plan, state, version)
        )
        cuts = Cuts(len(plan.spec.outputs), clock.periods, periods_per_file, clock.closed(opens))
        yield LiveRelease(ongoing, plan, lease, source, cuts, opens, bool(state.stream.owner))
