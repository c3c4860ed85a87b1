"""What a reader of a live source is, and what it gives."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from beam_dp.spec.clock import SECOND
from beam_dp.store import encoding

POLL_SECONDS = 0.5
TRANSIT = 2 * SECOND  # allowed for a published message to become readable


@dataclasses.dataclass(frozen=True, repr=False)
class Messages:
    data: Sequence[bytes]
    stamps: np.ndarray  # when each was published, in microseconds since 1970
    ids: Sequence[str] | None = None  # equal for a redelivery
    offsets: np.ndarray | None = None
    partition: int = -1
    begin: int = 0  # the offsets that they cover, from `begin` up to `end`
    end: int = 0
    stamped_by_broker: bool = True  # and not by the producer, whose clock we cannot trust
    arrivals: np.ndarray | None = None  # see `Deadlines.mark`


@dataclasses.dataclass(frozen=True, repr=False)
class Poll:
    batches: Sequence[Messages]
    reached: int | None  # all that was published before this instant has now been read
    trouble: str | None = None  # for the operator
    receipts: Sequence[str] = ()  # to acknowledge


@dataclasses.dataclass(frozen=True)
class Assignment:
    index: int  # of this reader, among `count`
    count: int
    positions: Mapping[int, int]  # where to go on in each partition
    leased: bool  # whether an earlier reader may have taken messages and not kept them


class Reader(Protocol):
    """Its module builds it as `Reader(address, assignment, deadlines)`. It tells `deadlines`
    where the source stands, a few times a second, however far behind it is."""

    def poll(self) -> Poll:
        """Returns in about `POLL_SECONDS`, with or without messages."""

    def acknowledge(self, receipts: Sequence[str]) -> None:
        """A failure is harmless, as a redelivered message counts once."""

    def close(self) -> bool:
        """Says whether every message that it may have taken was handed on."""


@encoding.named("reached")
@dataclasses.dataclass(frozen=True)
class Reached:
    """How far one of a source's readers has read. It travels after the events that it speaks of."""

    source: str
    index: int
    count: int
    instant: int | None
    trouble: str | None = None


@dataclasses.dataclass(frozen=True, repr=False)
class DeadLetters:
    """Bad messages that a reader has found itself, for a transform of the user's."""

    letters: Sequence[bytes]
