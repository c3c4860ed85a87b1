"""Reads a share of the partitions of a Kafka topic.

A thread keeps asking for each partition's end offset. When the reader has come that far, it has all
that was in the partition when the thread asked. That is the partition's watermark. It needs no
message, so an idle partition keeps up, and one whose broker is silent does not. The same answers
decide what is late. Positions are ours to keep, so the reader joins no consumer group.
"""

import collections
import itertools
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import TimeoutError as Unanswered
from typing import Any

import numpy as np
from confluent_kafka import (
    OFFSET_BEGINNING,
    TIMESTAMP_LOG_APPEND_TIME,
    Consumer,
    KafkaError,
    KafkaException,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, OffsetSpec

from beam_dp.errors import BeamDpError
from beam_dp.spec.clock import now
from beam_dp.transforms.brokers import kafka_clients
from beam_dp.transforms.brokers.addresses import Address
from beam_dp.transforms.brokers.kafka_clients import TIMEOUT_SECONDS
from beam_dp.transforms.sources.broker import POLL_SECONDS, TRANSIT, Assignment, Messages, Poll
from beam_dp.transforms.sources.deadlines import Deadlines

_PER_CALL, _PER_POLL, _PER_POLL_BYTES = 10_000, 200_000, 64 << 20
_ASK_EVERY_SECONDS = 0.25
_DEFAULTS = {
    "auto.offset.reset": "error",
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 10,
    "reconnect.backoff.max.ms": 2000,
}


class _EndWatcher:
    """Asks where the partitions end, by the clock, and never waits for the reader."""

    def __init__(self, address: Address, share: Assignment, deadlines: Deadlines) -> None:
        self._address, self._share, self._deadlines = address, share, deadlines
        self._admin = kafka_clients.connect(AdminClient, address, {}, {})
        self._goals: collections.deque[tuple[int, dict[int, int]]] = collections.deque()
        self.partitions: list[int] = []
        self.trouble: str | None = None
        self.failure: Exception | None = None
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _watch(self) -> None:
        while not self._closed.is_set():
            try:
                self._ask()
                self.trouble = None
            except (KafkaException, Unanswered) as error:
                cause = error.args[0].name() if error.args else "no answer"
                self.trouble = f"{self._address.text} cannot be read ({cause})"
            except Exception as error:  # the reader raises it
                self.failure = error
                return
            self._admin.poll(0)
            self._closed.wait(_ASK_EVERY_SECONDS)

    def _ask(self) -> None:
        instant, share, topic = now() - TRANSIT, self._share, kafka_clients.topic(self._address)
        found = kafka_clients.partitions(self._admin, self._address)
        own = self.partitions = [number for number in found if number % share.count == share.index]
        wanted = {TopicPartition(topic, number): OffsetSpec.latest() for number in own}
        answers = self._admin.list_offsets(wanted, request_timeout=TIMEOUT_SECONDS) if own else {}
        ends = {at.partition: end.result(2 * TIMEOUT_SECONDS).offset for at, end in answers.items()}
        # A reader that is behind needs only the answers with which a period closed.
        if self._deadlines.note(instant, ends) or len(self._goals) < 2:
            self._goals.append((instant, ends))

    def reached(self, positions: Mapping[int, int]) -> int | None:
        """The latest instant whose ends these positions have newly come to."""
        instant, goals = None, self._goals
        while goals and all(positions.get(n, -1) >= end for n, end in goals[0][1].items()):
            instant, _ = goals.popleft()
        return instant

    def close(self) -> None:
        self._closed.set()
        self._thread.join(TIMEOUT_SECONDS)


class Reader:
    def __init__(self, address: Address, assignment: Assignment, deadlines: Deadlines) -> None:
        self._address, self._starts = address, assignment.positions
        self._consumer = kafka_clients.consumer(Consumer, address, _DEFAULTS)
        self._ends = _EndWatcher(address, assignment, deadlines)
        self._positions: dict[int, int] = {}  # of the partitions that are assigned

    def _assign_new_partitions(self) -> None:
        topic, starts = kafka_clients.topic(self._address), self._starts
        if new := [number for number in self._ends.partitions if number not in self._positions]:
            self._consumer.incremental_assign(
                [TopicPartition(topic, n, starts.get(n) or OFFSET_BEGINNING) for n in new]
            )
            self._positions |= {number: starts.get(number, 0) for number in new}

    def poll(self) -> Poll:
        if self._ends.failure:
            raise self._ends.failure
        self._assign_new_partitions()
        deadline, size = time.monotonic() + POLL_SECONDS, 0
        received: list[Any] = []
        while len(received) < _PER_POLL and size < _PER_POLL_BYTES:
            some = self._consumer.consume(_PER_CALL, max(deadline - time.monotonic(), 0))
            received += some
            size += sum(map(len, some))
            if time.monotonic() >= deadline:
                break
        batches, fault = self._sort(received)
        return Poll(batches, self._ends.reached(self._positions), self._ends.trouble or fault)

    def _sort(self, received: list[Any]) -> tuple[list[Messages], str | None]:
        """Messages by partition, and what went wrong."""
        before, trouble = dict(self._positions), None
        if events := [each for each in received if each.error()]:
            received = [each for each in received if not each.error()]
        for event in events:
            code, number = event.error().code(), event.partition()
            if code == KafkaError._PARTITION_EOF:  # it also passes the marks of transactions
                self._positions[number] = max(self._positions[number], event.offset())
            elif code in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
                raise BeamDpError(
                    f"{self._address.text}: partition {number} no longer has the offset "
                    f"{before.get(number)} at which this release stopped. Unread events have "
                    "expired, or it is another topic of that name. To go on with what is there, "
                    "set auto.offset.reset=earliest in --kafka-config."
                )
            else:
                trouble = f"{self._address.text} cannot be read ({event.error().name()})"
        homes = np.array([each.partition() for each in received], np.int64)
        batches = []
        for number in np.unique(homes).tolist():
            own = list(itertools.compress(received, (homes == number).tolist()))
            offsets = np.array([each.offset() for each in own], np.int64)
            stamps = np.array([each.timestamp()[1] for each in own], np.int64) * 1000
            begin, end = before[number], int(offsets[-1]) + 1
            if offsets[0] < before[number]:
                raise BeamDpError(
                    f"{self._address.text}: partition {number} has gone back from offset "
                    f"{before[number]}, so this is another topic than the release has read. Give "
                    "the new topic a new name."
                )
            self._positions[number] = max(self._positions[number], end)
            data = [each.value() or b"" for each in own]
            by_broker = all(each.timestamp()[0] == TIMESTAMP_LOG_APPEND_TIME for each in own)
            batches.append(Messages(data, stamps, None, offsets, number, begin, end, by_broker))
        return batches, trouble

    def acknowledge(self, receipts: Sequence[str]) -> None:
        """Kafka keeps messages whether or not they were read."""

    def close(self) -> bool:
        self._ends.close()
        self._consumer.close()
        return True
