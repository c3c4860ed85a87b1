"""What the keyed steps of a job send to each other."""

import dataclasses
import functools
import struct
from typing import Any, Generic, TypeVar

import apache_beam as beam

from beam_dp.store import encoding
from beam_dp.transforms.runtime import spill

FOR_EVER = -1  # as the stop of a start: the step keeps its state in the runner, and never ends

_ON_DISK, _SPAN = b"BDS", struct.Struct("<3sqqq")

Content = TypeVar("Content", covariant=True)


@encoding.named("part")  # its name in released savepoints
@dataclasses.dataclass(frozen=True, repr=False)
class Message(Generic[Content]):
    """What one sender has for the periods from `first` up to `stop`."""

    source: int  # tells the senders to one key apart
    first: int
    stop: int
    content: Content
    round: str = ""  # of a stream with a state, in which several may be under way

    def __class_getitem__(cls, _: Any) -> Any:
        """The content's type is for mypy. Beam reads annotations too, and must see one class."""
        return cls


@encoding.named("start")
@dataclasses.dataclass(frozen=True, repr=False)
class Start(Message[Content]):
    """Gives a key its state before period `first`, as the content, and says where to stop."""

    senders: int | None = None  # how many to wait for, if the step itself cannot know

    @staticmethod
    def of(
        first: int, stop: int, state: Any, round: str = "", senders: int | None = None
    ) -> "Start[Any]":
        return Start(0, first, stop, state, round, senders)

    def holding(self, state: Any, senders: int | None = None) -> "Start[Any]":
        """Another key's start for the same periods."""
        return Start.of(self.first, self.stop, state, self.round, senders)


Key = tuple[str, int]  # a round, and the number of a person bucket, a shard or a group
Keyed = tuple[Key, Message[Any]]
KEYED = beam.typehints.KV[beam.typehints.Tuple[str, int], Message]


def to_key(number: int, message: Message[Any]) -> Keyed:
    return (message.round, number), message


@encoding.named("state after")
@dataclasses.dataclass(frozen=True, repr=False)
class End(Message[Content]):
    """A key's state after its last period, as the content."""


class _OnDisk(Message[Any]):
    """Its content is read when it is used. A runner that only passes it on reads none."""

    reference: bytes | None = None

    @functools.cached_property
    def content(self) -> Any:
        assert self.reference
        return encoding.decode(spill.get(self.reference[_SPAN.size :])).content


class MessageCoder(beam.coders.Coder):
    """Messages are in checkpoints too, so they are not pickled."""

    def encode(self, value: Message[Any]) -> bytes:
        if isinstance(value, Start | End):  # they may hold the key, which never goes to disk here
            return encoding.encode(value)
        if isinstance(value, _OnDisk) and value.reference:
            return value.reference
        span = value.source, value.first, value.stop
        data = encoding.encode(Message(*span, value.content, value.round))
        place = None if value.round else spill.put(data)
        return _SPAN.pack(_ON_DISK, *span) + place if place else data

    def decode(self, encoded: bytes) -> Any:
        if not encoded.startswith(_ON_DISK):
            return encoding.decode(encoded)
        message, (_, source, first, stop) = object.__new__(_OnDisk), _SPAN.unpack_from(encoded)
        vars(message).update(source=source, first=first, stop=stop, reference=encoded)
        return message

    def estimate_size(self, value: Message[Any]) -> int:
        return 1 << 10  # only for metrics, and not worth encoding it again

    def to_type_hint(self) -> type:
        return Message


beam.coders.registry.register_coder(Message, MessageCoder)
