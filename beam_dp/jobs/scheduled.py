"""One run of a release that goes on from run to run, apart from Beam."""

import dataclasses
import hashlib
import logging
import time
from collections.abc import Collection, Mapping

from beam_dp.errors import BeamDpError, listing
from beam_dp.jobs import continuation
from beam_dp.jobs.durable import DurableRelease, StateChanged
from beam_dp.jobs.new_release import NewRelease
from beam_dp.logs import reading
from beam_dp.plan.design import Plan
from beam_dp.spec.clock import SECOND, Clock, format_instant
from beam_dp.spec.types import Spec
from beam_dp.storage.local import Storage
from beam_dp.store.journal import Journal
from beam_dp.store.lease import Lease
from beam_dp.store.state import State

_LOG = logging.getLogger("beam_dp")
_VALUES_PER_COMMIT = 1 << 23


@dataclasses.dataclass(frozen=True)
class ScheduledRun:
    """Takes the release from period `first` up to `stop`, in one commit."""

    release: DurableRelease
    plan: Plan
    new: NewRelease
    first: int
    stop: int
    allow_empty: bool = False
    stamps: Mapping[str, str | None] = dataclasses.field(default_factory=dict)  # see `plan_files`

    def _load(self) -> tuple[State, str | None]:
        state, version = self.release.prepare(self.plan, self.new)
        if state.next < self.stop:
            if state.next != self.first:
                raise StateChanged.at(self.release.folder.path)
            require_no_stream(self.release, state)
        return state, version

    def begin(self) -> continuation.Beginning | None:
        """None if the periods are committed already, by an earlier run or an earlier attempt."""
        folder = self.release.folder
        if self.release.lease is None:
            self.new.require_reachable(folder.path)
            Lease(folder.path, folder.storage, needed=False).take()
        state, _ = self._load()
        return continuation.begin(self.plan, state) if state.next < self.stop else None

    def commit(
        self, ending: continuation.Ending | None, has_rows: bool, unfinished: Collection[str]
    ) -> State:
        """Charges, stores and publishes. `unfinished` are the files with rows for later runs."""
        release, (state, version) = self.release, self._load()
        if state.next >= self.stop:
            return state
        if ending is None:
            raise StateChanged.at(release.folder.path)
        if not (has_rows or self.allow_empty):
            raise no_rows(self.plan.spec.time, self.first, self.stop)
        after = continuation.finish(self.plan, state, ending, None, release.hands_on_rows)
        has_ended = self.stop == self.plan.spec.time.periods
        known = {} if has_ended else {**self.stamps, **dict.fromkeys(unfinished)}
        return release.commit(self.new, state, version, dataclasses.replace(after, files=known))[0]


def no_rows(clock: Clock, first: int, stop: int) -> BeamDpError:
    return BeamDpError(
        f"The input has no rows from {clock.label(first)} to {clock.label(stop)}, and a "
        "published period cannot be redone. Check --input and --until. If it really was that "
        "quiet, add --allow-empty (allow_empty=True in Python)."
    )


def require_no_stream(release: DurableRelease, state: State) -> None:
    folder = release.folder
    if any(label.stop > state.next for label in Journal(folder.path, folder.storage).labels()):
        raise BeamDpError(
            f"{folder.path} holds events that a stream has read and not yet published, and a "
            "run over files would lose them. Go on with the stream."
        )


def plan_files(
    given: Collection[str], known: Mapping[str, str | None], spec: Spec, storage: Storage
) -> tuple[dict[str, int], dict[str, str | None]]:
    """The sizes of the earlier runs' files that must be read again, and the stamps of all files.

    A run counts the files that any earlier run was given, whatever they held then. It only saves
    itself the reading of those that cannot add anything: they are unchanged, had no later rows,
    and are read in the same way. So the stamp covers all of the spec that may change and that
    decides which rows are read.
    """
    way = hashlib.sha256(repr((spec.input, spec.outages and spec.outages.listed)).encode())
    stamps: dict[str, str | None] = {
        path: f"{stamp} {way.hexdigest()[:8]}"
        for path in [*known, *given]
        if (stamp := storage.stamp(path))
    }
    again = []
    for path, stamp in known.items():
        if path not in stamps and stamp is None:
            _LOG.warning(
                "%s had events for this run and is gone. Unless --input has them, they are lost.",
                path,
            )
        elif path in stamps and path not in given and stamp != stamps[path]:
            why = "it or the spec has changed" if stamp else "it has events that the last run left"
            _LOG.info("Reading %s again: %s.", path, why)
            again.append(path)
    sizes = reading.find_files(again, storage)
    taken = {storage.identity(path) for path in given} if sizes else set()
    return {p: size for p, size in sizes.items() if storage.identity(p) not in taken}, stamps


def forget_files(known: Mapping[str, str | None]) -> dict[str, str | None]:
    """For a job whose input is not files alone. It cannot tell which of their events it has."""
    if unfinished := [path for path, stamp in known.items() if stamp is None]:
        _LOG.warning(
            "%s had events after the last --until. This job reads no earlier files, so they count "
            "only if its input has them too.",
            listing(unfinished, 3),
        )
    return {}


def periods_per_commit(plan: Plan) -> int:
    """The most that one run may cover, as one worker gathers its signal and its rows."""
    return max(_VALUES_PER_COMMIT // (len(plan.prefilter.channels) + len(plan.spec.outputs)), 1)


def periods_until(clock: Clock, until: int) -> int:
    """How many periods end at or before the instant `until`."""
    shown = format_instant(until, clock.timezone)
    if clock.stop is not None and until >= clock.stop:
        until, periods = clock.stop, clock.require_periods()
    else:
        periods = clock.period_at(until)
    if until > time.time() * SECOND:
        raise BeamDpError(
            f"--until {shown} is in the future, whose events no log has. Use an earlier time."
        )
    if not periods > 0:
        raise BeamDpError(
            f"--until {shown} is before the first period ends. Use {clock.label(1)} or later."
        )
    return periods
