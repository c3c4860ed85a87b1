"""Pub/Sub addresses, and a pulling loop whose watermark does not depend on the traffic."""

import contextlib
import dataclasses
import re
import time
from collections.abc import Iterable, Iterator
from concurrent import futures
from typing import Any

import apache_beam as beam

from beam_dp.errors import BeamDpError, import_extra
from beam_dp.spec.clock import SECOND, to_micros

_SCHEME = "pubsub://"
POLL_SECONDS = 1.0
TRANSIT = 2 * SECOND  # allowed for a published message to reach the reader
_MESSAGES_PER_CALL = 1000


@dataclasses.dataclass(frozen=True, repr=False)
class Message:
    data: bytes
    id: str
    published: int  # microseconds since 1970, by the broker's clock


def is_pubsub(address: object) -> bool:
    return isinstance(address, str) and address.startswith(_SCHEME)


def _library() -> Any:
    return import_extra("google.cloud.pubsub_v1", "gcp", "Pub/Sub")


def resource(address: str, kind: str) -> str:
    """The Pub/Sub name in an address, which must be of the kind `topics` or `subscriptions`."""
    _library()
    if not re.fullmatch(rf"{_SCHEME}projects/[^/]+/{kind}/[^/]+", address):
        raise BeamDpError(
            f"{address}: expected an address of the form {_SCHEME}projects/P/{kind}/NAME."
        )
    return address.removeprefix(_SCHEME)


def write_to_topic(address: str) -> Any:
    return beam.io.WriteToPubSub(resource(address, "topics"))


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    from google.api_core.exceptions import NotFound

    try:
        yield
    except NotFound:
        raise BeamDpError(
            f"{_SCHEME}{name} does not exist. Create it, or correct the address."
        ) from None


def publish(address: str, messages: Iterable[bytes]) -> None:
    """Publishes from this process, and returns once the broker has every message."""
    topic = resource(address, "topics")
    with _library().PublisherClient() as client, _explained(topic):
        for sent in [client.publish(topic, data) for data in messages]:
            sent.result()


def now() -> int:
    return int(time.time() * SECOND)


class Puller:
    """Reads one subscription in polls of fixed length, whether or not there are messages."""

    def __init__(self, subscription: str, opens: int) -> None:
        """Until the instant `opens` there is no watermark, so that a backlog can be read."""
        self._subscription, self._held_until = subscription, opens
        self._client = _library().SubscriberClient()
        self._pool = futures.ThreadPoolExecutor(1)
        self._pull: futures.Future[list[Any]] | None = None

    def await_redelivery(self) -> None:
        """Holds the watermark until the messages that a failed worker had leased are back."""
        with _explained(self._subscription):
            lease = self._client.get_subscription(
                subscription=self._subscription
            ).ack_deadline_seconds
        self._held_until = max(self._held_until, now() + lease * SECOND + TRANSIT)

    def _receive(self) -> list[Any]:
        from google.api_core.exceptions import DeadlineExceeded

        with _explained(self._subscription), contextlib.suppress(DeadlineExceeded):
            response = self._client.pull(
                subscription=self._subscription, max_messages=_MESSAGES_PER_CALL, timeout=20
            )
            return list(type(response).pb(response).received_messages)
        return []

    def poll(self) -> tuple[list[Message], list[str], int | None]:
        """Messages, their ack ids, and a time before which all messages have been read."""
        began, deadline, received = now(), time.monotonic() + POLL_SECONDS, []
        while (left := deadline - time.monotonic()) > 0:
            self._pull = self._pull or self._pool.submit(self._receive)
            if futures.wait([self._pull], left).done:
                pull, self._pull = self._pull, None
                received += pull.result()
        messages = [
            Message(m.message.data, m.message.message_id, m.message.publish_time.ToMicroseconds())
            for m in received
        ]
        # Only a backlog, whose messages are old, holds the watermark back.
        reached = min([began - TRANSIT, *(message.published for message in messages)])
        return (
            messages,
            [m.ack_id for m in received],
            reached if reached >= self._held_until else None,
        )

    def acknowledge(self, ack_ids: list[str]) -> None:
        for first in range(0, len(ack_ids), _MESSAGES_PER_CALL):
            some = ack_ids[first : first + _MESSAGES_PER_CALL]
            self._client.acknowledge(subscription=self._subscription, ack_ids=some)

    def close(self) -> None:
        self._client.close()
        self._pool.shutdown(cancel_futures=True)


def from_beam(message: Any) -> Message:
    return Message(message.data, message.message_id, to_micros(message.publish_time))
