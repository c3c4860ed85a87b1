"""Where a stream's bad messages go. They are raw private data."""

import datetime as dt
import functools
import secrets
from collections.abc import Callable
from typing import Any

import apache_beam as beam

from beam_dp.storage.local import join
from beam_dp.transforms.brokers.addresses import Address, is_broker
from beam_dp.transforms.runtime.storage import STORAGE, absolute
from beam_dp.transforms.sinks.topics import BufferFn, TopicSink

Post = Callable[[list[bytes]], None]


def _write_lines(folder: str, letters: list[bytes]) -> None:
    name = f"dead-{dt.datetime.now(dt.UTC):%Y%m%dT%H%M%S}-{secrets.token_hex(4)}.jsonl"
    STORAGE.write(join(folder, name), b"".join(letter + b"\n" for letter in letters))


def post_to(destination: Any, config: Any) -> Post:
    """A folder or a topic."""
    if is_broker(destination):
        return TopicSink(Address.of(destination, "sink", config)).send
    return functools.partial(_write_lines, absolute(destination))


def send_letters(destination: Any, config: Any) -> Any:
    if isinstance(destination, beam.PTransform):
        return destination
    return beam.ParDo(BufferFn(post_to(destination, config)))
