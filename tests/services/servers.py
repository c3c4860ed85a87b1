"""Real servers on loopback, built by `make test-services`. A missing one fails the test."""

import contextlib
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import time

from google.cloud import pubsub_v1

from tests.support import ROOT

TOOLS = ROOT / ".tools"


@contextlib.contextmanager
def running(command, **options):
    process = subprocess.Popen([str(word) for word in command], start_new_session=True, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(condition, seconds, what):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def flink_server(log):
    """Gives the Beam options of a job on it."""
    port = free_port()
    with (
        open(log, "w") as output,
        running([ROOT / "tools/flink/serve.sh", port], stdout=output, stderr=output),
    ):
        wait_for(lambda: is_listening(port), 90, "the Flink job server")
        yield [
            "--runner=PortableRunner",
            f"--job_endpoint=localhost:{port}",
            "--environment_type=LOOPBACK",
            "--parallelism=2",
        ]


@contextlib.contextmanager
def prism_server(log):
    port = free_port()
    command = [TOOLS / "prism", f"--job_port={port}", "--serve_http=false"]
    with open(log, "w") as output, running(command, stdout=output, stderr=output):
        wait_for(lambda: is_listening(port), 30, "Prism")
        yield [
            "--runner=PortableRunner",
            f"--job_endpoint=localhost:{port}",
            "--environment_type=LOOPBACK",
        ]


@contextlib.contextmanager
def pubsub_server():
    with running([TOOLS / "pubsub"], stdout=subprocess.PIPE, text=True) as server:
        address = server.stdout.readline().strip()
        assert address.startswith("127.0.0.1:")
        os.environ["PUBSUB_EMULATOR_HOST"] = address
        yield


class Queue:
    """A topic with one subscription."""

    def __init__(self):
        assert os.environ["PUBSUB_EMULATOR_HOST"].startswith("127.0.0.1:")
        name = "q" + secrets.token_hex(4)
        self._topic, self._subscription = (
            f"projects/beam-dp-test/{kind}/{name}" for kind in ("topics", "subscriptions")
        )
        self.topic, self.subscription = f"pubsub://{self._topic}", f"pubsub://{self._subscription}"
        self._publisher, self._subscriber = (
            pubsub_v1.PublisherClient(),
            pubsub_v1.SubscriberClient(),
        )
        self._publisher.create_topic(name=self._topic)
        self._subscriber.create_subscription(
            name=self._subscription, topic=self._topic, ack_deadline_seconds=10
        )
        self.received = []

    def publish(self, messages):
        payloads = [m if isinstance(m, bytes) else json.dumps(m).encode() for m in messages]
        for sent in [self._publisher.publish(self._topic, payload) for payload in payloads]:
            sent.result()

    def drain(self):
        """All messages so far."""
        while pulled := self._subscriber.pull(
            subscription=self._subscription, max_messages=1000
        ).received_messages:
            self.received += [json.loads(each.message.data) for each in pulled]
            self._subscriber.acknowledge(
                subscription=self._subscription, ack_ids=[each.ack_id for each in pulled]
            )
        return self.received


def command(*words):
    return [sys.executable, "-m", "beam_dp", *map(str, words)]
