"""Publishes to a Kafka topic."""

import contextlib
import logging
from collections.abc import Iterable
from typing import Any

from confluent_kafka import KafkaException, Producer

from beam_dp.transforms import kafka_clients
from beam_dp.transforms.addresses import Address

_PATIENCE_SECONDS = 30


class Publisher:
    def __init__(self, address: Address) -> None:
        self._address, self._topic = address, kafka_clients.topic(address)
        # A broker that is away holds the job up, and does not end it.
        defaults = {"enable.idempotence": True, "delivery.timeout.ms": 0}
        self._producer = kafka_clients.connect(Producer, address, defaults, {"acks": "all"})
        with contextlib.suppress(KafkaException):
            kafka_clients.partitions(self._producer, address)

    def publish(self, messages: Iterable[bytes]) -> None:
        failures: list[Any] = []

        def delivered(error: Any, _: Any) -> None:
            failures.extend([error] * bool(error))

        for data in messages:
            while True:
                try:
                    self._producer.produce(self._topic, data, on_delivery=delivered)
                    break
                except BufferError:  # its queue is full
                    self._producer.poll(0.1)
        while self._producer.flush(_PATIENCE_SECONDS):
            logging.getLogger("beam_dp").warning("Waiting for %s to answer.", self._address.text)
        if failures:
            raise OSError(f"{self._address.text} refused a message: {failures[0].str()}")
