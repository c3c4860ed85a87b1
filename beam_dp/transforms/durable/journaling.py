"""How the events of a durable stream get into its journal.

Our own readers of a broker write each poll there before they acknowledge it. The events of any
other PCollection are held by the runner until their period closes, and are written then.
"""

import dataclasses
import logging
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np

from beam_dp.errors import BeamDpError
from beam_dp.jobs.gather import stream_rows
from beam_dp.jobs.live import LiveRelease
from beam_dp.privacy.counting import Locator
from beam_dp.storage.local import join
from beam_dp.store.journal import Entry
from beam_dp.store.state import State
from beam_dp.transforms.runtime import lineage, metrics, person_buckets
from beam_dp.transforms.runtime.closing import ClosePeriods, OnClose
from beam_dp.transforms.runtime.messages import KEYED, Keyed, Message, to_key
from beam_dp.transforms.sources.broker import Assignment, DeadLetters, Messages, Poll, Reached
from beam_dp.transforms.sources.deadlines import Deadlines
from beam_dp.transforms.sources.decode import to_batches
from beam_dp.transforms.sources.messages import MessageDecoder
from beam_dp.transforms.sources.polling import Handler, LiveSource

_TELL_EVERY_SECONDS = 2
_PIPELINE = "pipeline"  # in the journal, the name of a source that is not our reader


def keep(
    events: Any, live: LiveRelease, state: State | None, dead_letters: Any
) -> tuple[Any, bool]:
    """Has the events written to the journal.

    Returns:
        Messages to one key, each of which says up to when a reader or a person bucket has written
        all its events; and whether such messages keep coming while no period closes.
    """
    read, spec = lineage.on(events, lineage.Read), live.plan.spec
    batches = to_batches(events, spec, dead_letters)
    _require_same_route(live, state, from_readers=bool(read))
    if read and read.source:
        read.source.hand_to(_JournalPolls(read.source, live))
        return batches | "Progress" >> beam.Map(_to_rounds).with_output_types(KEYED), True
    if read:
        raise BeamDpError(
            "Dataflow's own Pub/Sub reader acknowledges events before they are in the state. Pass "
            "native_reader=False to ReadEvents."
        )
    logging.getLogger("beam_dp").warning(
        "The input does not come straight from ReadEvents, so the events of open periods are held "
        "by the runner, not in the state. A job that starts afresh lacks them, unless its source "
        "sends them again."
    )
    close = ClosePeriods(spec, _JournalOnClose(live), backlog=state.next if state else 0)
    return batches | "Close" >> close, False


def _require_same_route(live: LiveRelease, state: State | None, from_readers: bool) -> None:
    """Neither route knows which events the other has written, so both would count."""
    unpublished = (each for each in live.journal.labels() if state and each.stop > state.next)
    if any((label.source == _PIPELINE) == from_readers for label in unpublished):
        before = "a PCollection of your own" if from_readers else "ReadEvents itself"
        raise BeamDpError(
            f"{live.release.folder.path} holds unpublished events from {before}, which this input "
            "would count again. Go on as before. Or, if this input sends them again, delete the "
            "folder `journal` in the state."
        )


def _to_rounds(reached: Any) -> Keyed:
    return to_key(0, Message(0, 0, 0, reached))


class _JournalOnClose(OnClose):
    """Writes a person bucket's rows when their period closes.

    The journal passes over offsets of a partition that it already has. So the bucket is given as
    the partition, and the period as the offset, and a bundle that is retried counts once.
    """

    def __init__(self, live: LiveRelease) -> None:
        self._live, self._has_joined = live, False

    def __call__(
        self, bucket: int, first: int, stop: int, rows: np.ndarray, kept: Any
    ) -> Iterator[Keyed]:
        live = self._live
        if not self._has_joined:
            live.join()
            self._has_joined = True
        if len(rows):
            entry = Entry(rows, rows["period"].copy(), {})
            live.journal.append(entry, _PIPELINE, bucket, first, stop, once=True)
        instant = live.plan.spec.time.closing_time(stop)
        yield _to_rounds(Reached(_PIPELINE, bucket, person_buckets.IN_A_STREAM, instant))


class _JournalPolls(Handler):
    keeps_messages = True

    def __init__(self, source: LiveSource, live: LiveRelease) -> None:
        super().__init__(source.address, live.plan.spec, live.opens)
        self._live, self._post = live, source.post_dead_letters
        self._instant: int | None = None
        self._noised = self._published = 0  # periods, as far as this reader knows
        self._told: object = None
        self._told_at = 0.0

    def begin(self, assignment: Assignment) -> tuple[Assignment, Deadlines]:
        live, folder, name = self._live, self._live.release.folder, self.address.digest
        live.join()
        self._decoder, self._locator = MessageDecoder(self.spec), Locator(self.spec)
        path = join(folder.path, "deadlines", f"{name}_{assignment.index}_{assignment.count}")
        leased = assignment.leased or live.interrupted
        resumed = dataclasses.replace(assignment, positions=live.positions(name), leased=leased)
        return resumed, Deadlines.kept_at(path, folder.storage, self.spec.time, self.opens)

    def handle(self, poll: Poll, reached: Reached) -> list[Any]:
        letters = []
        for batch in poll.batches:
            entry, own = self._entry(batch)
            if own and self._post:
                self._post(own)
            elif own:
                letters.append(DeadLetters(own))
            self._live.journal.append(
                entry, self.address.digest, batch.partition, batch.begin, batch.end
            )
            metrics.report(Counter(entry.notes))
        self._instant = reached.instant or self._instant
        latest = dataclasses.replace(reached, instant=self._instant)
        return [*letters, latest] if self._is_news() else letters

    def _is_news(self) -> bool:
        """Whether a period has closed, a commit has freed the next round, or a while has passed.

        Telling of each poll would keep the DirectRunner busy, as it then runs every later step.
        """
        closed = self.spec.time.closed(self._instant or 0)
        if closed > self._noised:
            state, _ = self._live.load()
            self._noised, self._published = state.next, state.published
        news = closed, self._noised
        is_due = time.monotonic() - self._told_at > _TELL_EVERY_SECONDS
        if not (is_due or (news != self._told and closed > self._noised)):
            return False
        self._told, self._told_at = news, time.monotonic()
        return True

    def _entry(self, messages: Messages) -> tuple[Entry, list[bytes]]:
        rows, origins, letters, notes = [], [], [], Counter[str]()
        for received in self._decoder.decode(messages):
            own, kept = stream_rows(received.events, self._locator, self.spec, notes)
            notes.update(received.notes)
            rows.append(own)
            origins.append(received.origins[kept])
            letters += received.letters
        offsets = None if messages.offsets is None else messages.offsets[np.concatenate(origins)]
        return Entry(np.concatenate(rows), offsets, dict(+notes)), letters

    def watermark(self, instant: int) -> int:
        """The start of the first period with no rows yet, so that they can be stamped within it."""
        return int(min(self.spec.time.start_of(self._published), instant))

    def has_ended(self, instant: int) -> bool:
        clock = self.spec.time
        return clock.closed(instant) == clock.periods and self._live.is_complete()
