"""A broker's reader at work, whichever runner drives it."""

import abc
import collections
import copy
import dataclasses
import functools
import logging
import threading
from collections import Counter
from collections.abc import Callable
from typing import Any

from apache_beam.utils.timestamp import Timestamp

from beam_dp.errors import BeamDpError
from beam_dp.spec.clock import MINUTE, SECOND, now
from beam_dp.spec.types import Spec
from beam_dp.transforms.brokers.addresses import Address
from beam_dp.transforms.runtime import metrics
from beam_dp.transforms.sources.broker import Assignment, Poll, Reached, Reader
from beam_dp.transforms.sources.deadlines import Deadlines

_WARN_AFTER, _WARN_EVERY = MINUTE, MINUTE
# Asks the readers in this process to end after their present poll.
STOPPING = threading.Event()


class Handler(abc.ABC):
    """What becomes of each poll. Each reader has a copy of its own."""

    keeps_messages = False  # whether they are safe once `handle` returns

    def __init__(self, address: Address, spec: Spec, opens: int) -> None:
        """There is no watermark before the instant `opens`."""
        self.address, self.spec, self.opens = address, spec, opens

    def begin(self, assignment: Assignment) -> tuple[Assignment, Deadlines]:
        return assignment, Deadlines(self.spec.time, self.opens)

    @abc.abstractmethod
    def handle(self, poll: Poll, reached: Reached) -> list[Any]:
        """The elements to emit."""

    def watermark(self, instant: int) -> int:
        """For a reader that has read up to `instant`: no event that counts is older than this."""
        return instant - self.spec.time.lateness

    @abc.abstractmethod
    def has_ended(self, instant: int) -> bool:
        """Whether a reader that has read up to `instant` may stop."""


class LiveSource:
    """The readers of one `ReadEvents`. A `PrivateFilter` with a state gives them its own handler,
    as they must write to its journal before they acknowledge."""

    def __init__(
        self, handler: Handler, post_dead_letters: Callable[[list[bytes]], None] | None
    ) -> None:
        self.handler, self.address = handler, handler.address
        self.post_dead_letters, self._users = post_dead_letters, 0

    def add_user(self) -> None:
        self._users += 1
        self._require_sole_user()

    def hand_to(self, handler: Handler) -> None:
        self.handler = handler
        self._require_sole_user()

    def _require_sole_user(self) -> None:
        if self.handler.keeps_messages and self._users > 1:
            raise BeamDpError(
                "A PrivateFilter with a state takes all events of its ReadEvents, so another step "
                "would count none. Give each its own ReadEvents, and on Pub/Sub its own "
                "subscription."
            )


@dataclasses.dataclass(frozen=True)
class Polled:
    elements: list[Any]
    watermark: Timestamp | None
    acknowledge: Callable[[], None]
    is_last: bool


class Session:
    """One reader, from its connection to its end."""

    def __init__(self, source: LiveSource, assignment: Assignment) -> None:
        self._handler = handler = copy.copy(source.handler)
        self._assignment, self._deadlines = handler.begin(assignment)
        driver = handler.address.driver("sources")
        self._reader: Reader = driver.Reader(handler.address, self._assignment, self._deadlines)
        self.positions = dict(self._assignment.positions)
        self._moved, self._warned = max(now(), handler.opens), 0
        self._finalized: collections.deque[Callable[[], None]] = collections.deque()

    def poll(self) -> Polled:
        handler, share, poll = self._handler, self._assignment, self._reader.poll()
        poll = dataclasses.replace(poll, batches=[*map(self._deadlines.mark, poll.batches)])
        instant = poll.reached if poll.reached and poll.reached >= handler.opens else None
        self._moved = instant or self._moved
        trouble = self._tell(poll.trouble)
        reached = Reached(handler.address.digest, share.index, share.count, instant, trouble)
        elements = handler.handle(poll, reached)
        self.positions |= {batch.partition: batch.end for batch in poll.batches}
        receipts, watermark = poll.receipts, None
        if handler.keeps_messages:
            self._reader.acknowledge(receipts)
            receipts = ()
        if instant is not None:
            self._deadlines.have_read_until(instant)
            watermark = Timestamp(micros=handler.watermark(instant) // 1000 * 1000)
        is_last = STOPPING.is_set() or (instant is not None and handler.has_ended(instant))
        acknowledge = functools.partial(self._reader.acknowledge, receipts)
        return Polled(elements, watermark, acknowledge, is_last)

    def finalizer(self, polled: Polled) -> Callable[[], None]:
        """When a checkpoint is complete, Flink also finalizes the bundles that came after its
        barrier, which a restart would lose. So a poll is acknowledged only at the checkpoint after
        that: when a poll that ended after its finalizing is itself finalized."""
        earlier, own = self._take_finalized(), polled.acknowledge

        def finalize() -> None:
            self._finalized.append(own)
            for acknowledge in earlier:
                acknowledge()

        return finalize

    def _take_finalized(self) -> list[Callable[[], None]]:
        return [self._finalized.popleft() for _ in range(len(self._finalized))]

    def _tell(self, trouble: str | None) -> str | None:
        lag = max(now() - self._moved, 0)
        metrics.gauge("watermark_lag_seconds", lag // SECOND)
        if not trouble and lag > _WARN_AFTER:
            trouble = f"{self._handler.address.text} has a backlog, or is slow to deliver"
        if trouble and now() - self._warned > _WARN_EVERY:
            self._warned = now()
            logging.getLogger("beam_dp").warning("Periods are held open: %s.", trouble)
        return trouble

    def close(self) -> bool:
        return self._reader.close()

    def finish(self) -> None:
        """After the last poll, which no checkpoint follows."""
        for acknowledge in self._take_finalized():
            acknowledge()
        metrics.report(Counter(readers_done=1, readers_unsettled=int(not self.close())))
