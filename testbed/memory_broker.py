"""A broker in memory, for memory://host/TOPIC, with a clock that runs as fast as it is polled.

It keeps offsets as Kafka does. So a durable stream can be tested with no server, and in seconds.
"""

import json
import multiprocessing
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from beam_dp.spec import clock
from beam_dp.transforms.brokers import addresses
from beam_dp.transforms.sources.broker import Assignment, Messages, Poll
from beam_dp.transforms.sources.deadlines import Deadlines

SOURCE, SINK = "memory://host/events", "memory://host/rows"


class Broker:
    def __init__(self, folder: Path, start: int, seconds_per_poll: int = 60) -> None:
        """Its clock begins at the instant `start`, and goes on across forks of this process."""
        self.clock = multiprocessing.RawValue("q", start)
        self.step, self.per_poll = seconds_per_poll * clock.SECOND, 10_000
        self.partitions: dict[int, list[tuple[int, bytes]]] = {}
        self._topic = folder / "topic.jsonl"

    def send(self, arrival: int, message: object, partition: int = 0) -> None:
        """In the order of arrival. It can be read once the clock has come that far."""
        data = message if isinstance(message, bytes) else json.dumps(message).encode()
        self.partitions.setdefault(partition, []).append((arrival, data))

    def publish(self, messages: Iterable[bytes]) -> None:
        with open(self._topic, "ab") as topic:
            topic.write(b"".join(message + b"\n" for message in messages))

    def latest(self) -> list[bytes]:
        return self._topic.read_bytes().splitlines() if self._topic.exists() else []

    def install(self, patch: Any) -> None:
        """`patch` is one of pytest's."""
        form = "HOST/TOPIC"
        kind = addresses.Broker("Memory", __name__, "", form, form, partitioned=True)
        patch.setitem(addresses.BROKERS, "memory", kind)
        source = SimpleNamespace(Reader=lambda _, *rest: _Reader(self, *rest))
        patch.setitem(sys.modules, "beam_dp.transforms.sources.memory", source)
        patch.setattr("beam_dp.transforms.sinks.topics._publisher", lambda _: self)
        patch.setattr(clock, "time", SimpleNamespace(time=lambda: self.clock.value / clock.SECOND))


class _Reader:
    def __init__(self, broker: Broker, assignment: Assignment, deadlines: Deadlines) -> None:
        self._broker, self._deadlines = broker, deadlines
        self._positions = dict.fromkeys(broker.partitions, 0) | dict(assignment.positions)
        self._goals: list[tuple[int, dict[int, int]]] = []

    def poll(self) -> Poll:
        broker, batches, reached = self._broker, [], None
        time.sleep(0.02)
        broker.clock.value += broker.step
        now = broker.clock.value
        ends = {n: sum(at <= now for at, _ in own) for n, own in broker.partitions.items()}
        self._deadlines.note(now, ends)
        self._goals.append((now, ends))
        for number, own in broker.partitions.items():
            begin = self._positions[number]
            end = self._positions[number] = max(min(ends[number], begin + broker.per_poll), begin)
            if end > begin:
                stamps, data = zip(*own[begin:end])
                place = np.arange(begin, end), number, begin, end
                batches.append(Messages(data, np.array(stamps), None, *place, False))
        while self._goals and all(self._positions[n] >= e for n, e in self._goals[0][1].items()):
            reached, _ = self._goals.pop(0)
        return Poll(batches, reached)

    def acknowledge(self, receipts: Sequence[str]) -> None:
        """It keeps messages whether or not they were read."""

    def close(self) -> bool:
        return True
