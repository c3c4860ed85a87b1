"""Reads a share of the partitions of a Kafka topic.

The reader asks for each partition's end offset. When it has read that far, it has all that was in
the partition when it asked. That is the partition's watermark. It needs no message, so an idle
partition keeps up, and one whose broker is silent does not. Positions are ours to keep, so the
reader joins no consumer group.
"""

import itertools
import time
from collections.abc import Sequence
from concurrent.futures import TimeoutError as Unanswered
from typing import Any

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from beam_dp.errors import BeamDpError
from beam_dp.spec.clock import now
from beam_dp.transforms import kafka_clients
from beam_dp.transforms.addresses import Address
from beam_dp.transforms.kafka_clients import TIMEOUT_SECONDS
from beam_dp.transforms.sources.broker import POLL_SECONDS, TRANSIT, Assignment, Messages, Poll

_PER_CALL, _PER_POLL, _PER_POLL_BYTES = 10_000, 200_000, 64 << 20
_DEFAULTS = {
    "group.id": "beam-dp",
    "auto.offset.reset": "error",
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 10,
    "reconnect.backoff.max.ms": 2000,
}
_FIXED = {"enable.auto.commit": False, "enable.partition.eof": True}


class Reader:
    def __init__(self, address: Address, assignment: Assignment) -> None:
        self._address, self._assignment = address, assignment
        self._topic = kafka_clients.topic(address)
        self._consumer = kafka_clients.connect(Consumer, address, _DEFAULTS, _FIXED)
        self._admin = kafka_clients.connect(AdminClient, address, {}, {})
        self._positions: dict[int, int] = {}  # of the partitions that are assigned
        self._goal: tuple[int, dict[int, int]] | None = None  # an instant, and the ends then

    def _ask_for_ends(self) -> None:
        asked, share = now(), self._assignment
        found = kafka_clients.partitions(self._admin, self._address)
        own = [number for number in found if number % share.count == share.index]
        if new := [number for number in own if number not in self._positions]:
            starts = [share.positions.get(number) or OFFSET_BEGINNING for number in new]
            self._consumer.incremental_assign(
                [TopicPartition(self._topic, number, at) for number, at in zip(new, starts)]
            )
            self._positions |= {number: share.positions.get(number, 0) for number in new}
        wanted = {TopicPartition(self._topic, number): OffsetSpec.latest() for number in own}
        answers = self._admin.list_offsets(wanted, request_timeout=TIMEOUT_SECONDS) if own else {}
        ends = {at.partition: end.result(2 * TIMEOUT_SECONDS).offset for at, end in answers.items()}
        self._goal = asked, ends

    def poll(self) -> Poll:
        deadline, trouble = time.monotonic() + POLL_SECONDS, None
        try:
            if self._goal is None:
                self._ask_for_ends()
        except (KafkaException, Unanswered) as error:
            cause = error.args[0].name() if error.args else "no answer"
            trouble = f"{self._address.text} cannot be read ({cause})"
        self._admin.poll(0)
        received: list[Any] = []
        size = 0
        while len(received) < _PER_POLL and size < _PER_POLL_BYTES:
            some = self._consumer.consume(_PER_CALL, max(deadline - time.monotonic(), 0))
            received += some
            size += sum(map(len, some))
            if time.monotonic() >= deadline:
                break
        batches, fault = self._sort(received)
        reached = None
        if self._goal and all(self._positions[n] >= end for n, end in self._goal[1].items()):
            reached, self._goal = self._goal[0] - TRANSIT, None
        return Poll(batches, reached, trouble or fault)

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
            batches.append(Messages(data, stamps, None, offsets, number, begin, end))
        return batches, trouble

    def acknowledge(self, receipts: Sequence[str]) -> None:
        """Kafka keeps messages whether or not they were read."""

    def close(self) -> bool:
        self._consumer.close()
        return True
