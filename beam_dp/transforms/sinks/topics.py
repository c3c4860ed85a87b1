"""Publishes to a broker's topic, from the launcher or from workers."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Protocol

import apache_beam as beam

from beam_dp.store import release
from beam_dp.transforms.addresses import Address

_BUFFER = 10_000


class Publisher(Protocol):
    """Its module builds it as `Publisher(address)`."""

    def publish(self, messages: Iterable[bytes]) -> None:
        """Returns once the broker has every message. It holds a bounded number in memory."""


@functools.lru_cache(maxsize=16)
def _publisher(address: Address) -> Publisher:
    publisher: Publisher = address.driver("sinks").Publisher(address)
    return publisher


@dataclasses.dataclass(frozen=True)
class Topic:
    address: Address

    def publish(self, messages: Iterable[bytes]) -> None:
        _publisher(self.address).publish(messages)

    def announce(self, parquet: bytes) -> None:
        self.publish(release.to_messages(parquet))


class BufferFn(beam.DoFn):
    """Hands byte strings to a function in batches, and all of them before its bundle ends."""

    def __init__(self, send: Callable[[list[bytes]], None]) -> None:
        self._send = send

    def start_bundle(self) -> None:
        self._waiting: list[bytes] = []

    def process(self, message: bytes) -> None:
        self._waiting.append(message)
        if len(self._waiting) >= _BUFFER:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if self._waiting:
            self._send(self._waiting)
            self._waiting = []
