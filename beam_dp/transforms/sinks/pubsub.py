"""Publishes to a Pub/Sub topic."""

import collections
from collections.abc import Iterable
from typing import Any

from beam_dp.transforms.brokers import pubsub_errors
from beam_dp.transforms.brokers.addresses import Address

_IN_FLIGHT, _IN_FLIGHT_BYTES = 5000, 32 << 20


class Publisher:
    def __init__(self, address: Address) -> None:
        library = address.library()
        types = library.types
        flow = types.PublishFlowControl(
            message_limit=_IN_FLIGHT,
            byte_limit=_IN_FLIGHT_BYTES,
            limit_exceeded_behavior=types.LimitExceededBehavior.BLOCK,
        )
        self._address = address
        self._client = library.PublisherClient(
            types.BatchSettings(max_messages=1000), types.PublisherOptions(flow_control=flow)
        )

    def publish(self, messages: Iterable[bytes]) -> None:
        sent: collections.deque[Any] = collections.deque()
        with pubsub_errors.explained(self._address, "publisher"):
            for data in messages:
                sent.append(self._client.publish(self._address.name, data))
                if len(sent) > _IN_FLIGHT:
                    sent.popleft().result()
            for future in sent:
                future.result()

    def latest(self) -> Iterable[bytes]:
        """Pub/Sub gives messages only to a subscription, and reading would take them from it."""
        return ()
