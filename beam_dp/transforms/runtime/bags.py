"""Values in Beam's state: in the versioned encoding, and cut into chunks that are all small.

Dataflow stalls on a state value over 80 MB, so every state is a bag of short byte strings.
"""

import secrets
import struct
from collections.abc import Iterable, Iterator
from typing import Any

from apache_beam.coders import BytesCoder
from apache_beam.transforms.userstate import BagStateSpec

from beam_dp.store import encoding

CHUNK_BYTES = 1 << 20
_TAG = struct.Struct(">8sI")  # a name for the value, and the number of the chunk


def spec(name: str) -> BagStateSpec:
    """Savepoints go by the name, so a released one must never change."""
    return BagStateSpec(name, BytesCoder())


def chunks(value: Any, size: int) -> Iterator[bytes]:
    """`read_all` puts the value together again, whatever their order in the bag."""
    data, name = encoding.encode(value), secrets.token_bytes(8)
    for number, at in enumerate(range(0, len(data), size)):
        yield _TAG.pack(name, number) + data[at : at + size]


def add(bag: Any, value: Any) -> None:
    for chunk in chunks(value, CHUNK_BYTES):
        bag.add(chunk)


def read_all(bag: Any) -> list[Any]:
    """The values that were added, in no order."""
    values: dict[bytes, list[bytes]] = {}
    for chunk in sorted(bag.read(), key=lambda chunk: chunk[: _TAG.size]):
        values.setdefault(chunk[:8], []).append(chunk[_TAG.size :])
    return [encoding.decode(b"".join(own)) for own in values.values()]


def write_all(bag: Any, values: Iterable[Any]) -> None:
    bag.clear()
    for value in values:
        add(bag, value)


def read(bag: Any, default: Any = None) -> Any:
    return next(iter(read_all(bag)), default)


def write(bag: Any, value: Any) -> None:
    write_all(bag, [value])
