"""Which messages of a stream are late. That must not depend on how far its reader is behind.

Otherwise one person who floods the reader would decide whether other people's late events count.
So lateness goes by when the broker got a message. Pub/Sub stamps that on it. A Kafka message
usually has only its producer's time, so the reader asks where each partition ends when a period
closes, whatever it is reading then. Messages beyond those ends came too late for that period.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from beam_dp.spec.clock import Clock
from beam_dp.storage.local import Storage
from beam_dp.store import encoding
from beam_dp.transforms.sources.broker import Messages


@encoding.named("deadline")
@dataclasses.dataclass(frozen=True)
class Deadline:
    instant: int  # the periods whose closing times are at or before this take nothing more
    ends: dict[int, int]  # the next offset of each partition then


class Deadlines:
    """Those that have passed, and that a message which is still unread may have missed."""

    def __init__(
        self,
        clock: Clock,
        opens: int,
        passed: Sequence[Deadline] = (),
        store: Callable[[Sequence[Deadline]], object] | None = None,
    ) -> None:
        """Periods that closed while no job was running stay open until the instant `opens`."""
        self._clock, self._opens, self._store = clock, opens, store
        self._passed, self._read_until = list(passed), 0

    @staticmethod
    def kept_at(path: str, storage: Storage, clock: Clock, opens: int) -> "Deadlines":
        """In a file, so that they also hold for a job that is killed while it is behind."""
        found = storage.read_version(path)
        passed = encoding.decode(found[0]) if found else ()
        return Deadlines(
            clock, opens, passed, lambda all_: storage.write(path, encoding.encode(all_))
        )

    def note(self, instant: int, ends: Mapping[int, int]) -> bool:
        """Hears where the source stood at an instant. Says whether a period closed with that."""
        clock, passed = self._clock, self._passed
        closed = clock.closed(instant)
        if instant < self._opens or closed <= (clock.closed(passed[-1].instant) if passed else 0):
            return False
        behind = sum(each.instant <= self._read_until for each in passed)
        latest = Deadline(max(clock.closing_time(closed), self._opens), dict(ends))
        self._passed = [*passed[max(behind - 1, 0) :], latest]
        if self._store:
            self._store(self._passed)
        return True

    def have_read_until(self, instant: int) -> None:
        self._read_until = instant

    def mark(self, messages: Messages) -> Messages:
        """With two instants for each: the latest deadline that it missed, which decides whether
        it is late, and one by which it had arrived, which decides whether it is from the future."""
        passed, stamps = self._passed, messages.stamps
        instants = np.array([0, *(each.instant for each in passed), self._next(passed)])
        missed, arrived_by = np.zeros_like(stamps), stamps
        if messages.offsets is not None:
            ends = [each.ends.get(messages.partition, 0) for each in passed]
            place = np.searchsorted(ends, messages.offsets, "right")
            missed, arrived_by = instants[place], instants[place + 1]
        if messages.stamped_by_broker:
            earlier = instants[np.searchsorted(instants[1:-1], stamps)]
            by_stamp = np.where(stamps > self._opens, stamps - 1, earlier)
            missed, arrived_by = np.maximum(missed, by_stamp), stamps
        return dataclasses.replace(messages, arrivals=np.array([missed, arrived_by]))

    def _next(self, passed: Sequence[Deadline]) -> int:
        """The instant that the next deadline will have."""
        closed = self._clock.closed(passed[-1].instant) if passed else 0
        return int(max(self._clock.closing_time(closed + 1), self._opens))
