"""Publishes to a Kafka topic."""

import contextlib
import logging
import time
from collections.abc import Iterable
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from beam_dp.transforms.brokers import kafka_clients
from beam_dp.transforms.brokers.addresses import Address

_PATIENCE_SECONDS = 30
_TAIL = 1000  # messages of each partition that are read back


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
            if error:
                failures.append(error)

        for data in messages:
            while True:
                try:
                    self._producer.produce(self._topic, data, on_delivery=delivered)
                    break
                except BufferError:  # its queue is full
                    self._producer.poll(0.1)
        while self._producer.flush(_PATIENCE_SECONDS):
            self._warn_of_waiting()
        if failures:
            raise OSError(f"{self._address.text} refused a message: {failures[0].str()}")

    def _warn_of_waiting(self) -> None:
        logging.getLogger("beam_dp").warning("Waiting for %s to answer.", self._address.text)

    def latest(self) -> list[bytes]:
        """A broker that is away is waited for. One that forbids reading gives nothing."""
        settings = {"auto.offset.reset": "earliest", "fetch.wait.max.ms": 10}
        while True:
            consumer = kafka_clients.consumer(Consumer, self._address, settings)
            try:
                return self._read_tails(consumer)
            except KafkaException as error:
                if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                    return []
                self._warn_of_waiting()
                time.sleep(1)
            finally:
                consumer.close()

    def _read_tails(self, consumer: Any) -> list[bytes]:
        tails = []
        for number in kafka_clients.partitions(consumer, self._address):
            partition = TopicPartition(self._topic, number)
            ends = consumer.get_watermark_offsets(partition, kafka_clients.TIMEOUT_SECONDS)
            if ends[1] > ends[0]:
                tails.append(TopicPartition(self._topic, number, max(ends[0], ends[1] - _TAIL)))
        consumer.assign(tails)
        found, unread = [], {tail.partition for tail in tails}
        while unread:
            if (message := consumer.poll(_PATIENCE_SECONDS)) is None:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            code = message.error() and message.error().code()
            if not code:
                found.append(message.value() or b"")
            elif code == KafkaError._PARTITION_EOF:
                unread.discard(message.partition())
            elif code == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise KafkaException(message.error())
        return found
