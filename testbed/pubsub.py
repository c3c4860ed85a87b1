"""Google's Pub/Sub test server, and a relay in front of it that misbehaves as the service may."""

import contextlib
import json
import os
import random
import secrets
import subprocess
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent import futures
from typing import Any

import grpc
from google.cloud import pubsub_v1

from testbed import servers

_LARGE = [("grpc.max_receive_message_length", -1), ("grpc.max_send_message_length", -1)]


@contextlib.contextmanager
def server() -> Iterator[str]:
    with servers.running([servers.TOOLS / "pubsub"], stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        address = process.stdout.readline().strip()
        assert address.startswith("127.0.0.1:")
        os.environ["PUBSUB_EMULATOR_HOST"] = address
        yield address


def as_bytes(message: object) -> bytes:
    return message if isinstance(message, bytes) else json.dumps(message).encode()


class Queue:
    """A topic with one subscription. A job writes to `sink`, and reads from `source`."""

    def __init__(self) -> None:
        assert os.environ["PUBSUB_EMULATOR_HOST"].startswith("127.0.0.1:")
        name = "q" + secrets.token_hex(4)
        self._topic, self._subscription = (
            f"projects/beam-dp-test/{kind}/{name}" for kind in ("topics", "subscriptions")
        )
        self.sink, self.source = f"pubsub://{self._topic}", f"pubsub://{self._subscription}"
        self._publisher = pubsub_v1.PublisherClient(
            pubsub_v1.types.BatchSettings(max_messages=1000)
        )
        self._subscriber = pubsub_v1.SubscriberClient()
        self._publisher.create_topic(name=self._topic)
        self._subscriber.create_subscription(
            name=self._subscription, topic=self._topic, ack_deadline_seconds=10
        )
        self._received: list[Any] = []

    def publish(self, messages: Iterable[object]) -> None:
        for sent in [self._publisher.publish(self._topic, as_bytes(m)) for m in messages]:
            sent.result()

    def drain(self) -> list[Any]:
        """All messages so far."""
        while pulled := self._subscriber.pull(
            subscription=self._subscription, max_messages=1000
        ).received_messages:
            self._received += [json.loads(each.message.data) for each in pulled]
            self._subscriber.acknowledge(
                subscription=self._subscription, ack_ids=[each.ack_id for each in pulled]
            )
        return self._received


class Relay(grpc.GenericRpcHandler):
    """`faults` maps a method to the chance of each of its faults:

    empty: an empty answer. refuse: an error, with nothing done. lose: done, but the answer is
    lost. stall: no answer until the client gives up. deny: no permission.
    """

    def __init__(self) -> None:
        self.faults: dict[str, dict[str, float]] = {}
        self.made: Counter[tuple[str, str]] = Counter()
        self._random = random.Random(0)
        self._channel = grpc.insecure_channel(os.environ["PUBSUB_EMULATOR_HOST"], _LARGE)
        self._server = grpc.server(futures.ThreadPoolExecutor(32), [self], options=_LARGE)
        port = self._server.add_insecure_port("127.0.0.1:0")
        self.environment = os.environ | {"PUBSUB_EMULATOR_HOST": f"127.0.0.1:{port}"}

    def __enter__(self) -> "Relay":
        self._server.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.stop(0)

    def service(self, details: Any) -> Any:
        method = details.method.rpartition("/")[2]

        def relay(request: bytes, context: Any) -> bytes:
            chances = self.faults.get(method, {}).items()
            fault = next((name for name, chance in chances if self._random.random() < chance), "")
            self.made[method, fault] += 1
            while fault == "stall" and context.is_active():
                time.sleep(0.1)
            if fault == "deny":
                context.abort(grpc.StatusCode.PERMISSION_DENIED, "planted")
            if fault in ("refuse", "stall"):
                context.abort(grpc.StatusCode.UNAVAILABLE, "planted")
            try:
                answer = (
                    b"" if fault == "empty" else self._channel.unary_unary(details.method)(request)
                )
            except grpc.RpcError as error:
                context.abort(error.code(), error.details())
            if fault == "lose":
                context.abort(grpc.StatusCode.DEADLINE_EXCEEDED, "planted")
            return bytes(answer)

        return grpc.unary_unary_rpc_method_handler(relay)
