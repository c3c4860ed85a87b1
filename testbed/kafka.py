"""A Kafka broker of one node."""

import contextlib
import json
import os
import secrets
import signal
import subprocess
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from testbed import servers

_JAVA = ["java", "-Xmx512m", "-cp", f"{servers.TOOLS}/kafka/dependency/*"]
_SETTINGS = """\
process.roles=broker,controller
node.id=1
controller.quorum.voters=1@127.0.0.1:{control}
listeners=PLAINTEXT://127.0.0.1:{port},SASL_PLAINTEXT://127.0.0.1:{sasl},\
CONTROLLER://127.0.0.1:{control}
controller.listener.names=CONTROLLER
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT,\
CONTROLLER:PLAINTEXT
sasl.enabled.mechanisms=PLAIN
listener.name.sasl_plaintext.plain.sasl.jaas.config=\
org.apache.kafka.common.security.plain.PlainLoginModule required user_reader="{password}";
log.dirs={folder}/data
log.retention.ms=-1
auto.create.topics.enable=false
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
"""


class Broker:
    def __init__(self, process: subprocess.Popen[Any], ports: dict[str, Any]) -> None:
        self._process, self.password = process, ports["password"]
        self.address, self.sasl_address = (f"127.0.0.1:{ports[n]}" for n in ("port", "sasl"))
        self.client = {"bootstrap.servers": self.address, "log_level": 0}

    def stall(self, seconds: float) -> None:
        os.kill(self._process.pid, signal.SIGSTOP)
        try:
            time.sleep(seconds)
        finally:
            os.kill(self._process.pid, signal.SIGCONT)


@contextlib.contextmanager
def server(folder: Path) -> Iterator[Broker]:
    ports: dict[str, Any] = {name: servers.free_port() for name in ("port", "sasl", "control")}
    ports["password"], settings = secrets.token_hex(8), folder / "server.properties"
    settings.write_text(_SETTINGS.format(folder=folder, **ports))
    with open(folder / "kafka.log", "w") as log:
        formatting = [
            "kafka.tools.StorageTool",
            "format",
            "-t",
            "A" * 21 + "Q",
            "-c",
            str(settings),
        ]
        subprocess.run([*_JAVA, *formatting], stdout=log, stderr=log, check=True)
        with servers.running([*_JAVA, "kafka.Kafka", settings], stdout=log, stderr=log) as process:
            servers.wait_for(lambda: servers.is_listening(ports["port"]), 90, "Kafka")
            yield Broker(process, ports)


class Queue:
    """A topic. Its last partition gets no message, unless it is the only one."""

    def __init__(self, broker: Broker, partitions: int = 3) -> None:
        self.name, self._partitions, self._sent = "t" + secrets.token_hex(4), partitions, 0
        self.sink = self.source = f"kafka://{broker.address}/{self.name}"
        admin = AdminClient(broker.client)
        admin.create_topics([NewTopic(self.name, partitions)])[self.name].result()
        self._producer = Producer(broker.client | {"enable.idempotence": True})
        self.client = broker.client

    def publish(self, messages: Iterable[object]) -> None:
        for message in messages:
            data = message if isinstance(message, bytes) else json.dumps(message).encode()
            self._sent += 1
            self._producer.produce(
                self.name, data, partition=self._sent % max(self._partitions - 1, 1)
            )
            if self._sent % 50_000 == 0:
                self._producer.flush()
        self._producer.flush()

    def consumer(self) -> Any:
        """From the beginning. It gives an error for each partition at its end."""
        own = {"group.id": "test", "enable.auto.commit": False, "enable.partition.eof": True}
        consumer = Consumer(self.client | own | {"fetch.queue.backoff.ms": 10})
        consumer.assign(
            [TopicPartition(self.name, n, OFFSET_BEGINNING) for n in range(self._partitions)]
        )
        return consumer

    def drain(self) -> list[Any]:
        """All messages so far."""
        received, ended = [], set[int]()
        with contextlib.closing(self.consumer()) as consumer:
            while len(ended) < self._partitions:
                for message in consumer.consume(10_000, 0.1):
                    if message.error():
                        ended.add(message.partition())
                    else:
                        received.append(json.loads(message.value()))
        return received
