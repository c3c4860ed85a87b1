"""The destination that is a broker's topic."""

import contextlib
import dataclasses
import datetime as dt
import functools
import json
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import apache_beam as beam
import numpy as np

from beam_dp.jobs.durable import DurableRelease
from beam_dp.jobs.sinks import Publication
from beam_dp.spec.clock import to_micros
from beam_dp.spec.types import Spec
from beam_dp.store import release
from beam_dp.store.layout import Layout
from beam_dp.store.state import State
from beam_dp.transforms.brokers.addresses import Address
from beam_dp.transforms.rows import micros_of
from beam_dp.transforms.runtime import lineage, metrics, runners

_BUFFER = 10_000


class Publisher(Protocol):
    """Its module builds it as `Publisher(address)`."""

    def publish(self, messages: Iterable[bytes]) -> None:
        """Returns once the broker has every message. It holds a bounded number in memory."""

    def latest(self) -> Iterable[bytes]:
        """Some of the topic's last messages, or none if it cannot be read back."""


@functools.lru_cache(maxsize=16)
def _publisher(address: Address) -> Publisher:
    publisher: Publisher = address.driver("sinks").Publisher(address)
    return publisher


@dataclasses.dataclass(frozen=True)
class TopicSink:
    address: Address

    @property
    def place(self) -> str:
        return self.address.text

    def send(self, messages: Iterable[bytes]) -> None:
        _publisher(self.address).publish(messages)

    def publish(self, publication: Publication) -> None:
        for parquet in publication.new_rows:
            self.send(release.to_messages(parquet))

    def is_ahead_of(self, state: State | None, spec: Spec) -> bool:
        """A row does not name its release. So any row of these outputs and this range counts."""
        rows = np.array([*_own_rows(_publisher(self.address).latest(), spec)], np.int64)
        if not len(rows):
            return False
        return bool(Layout(spec).periods_of(*rows.T).max() >= (state.published if state else 0))

    def write(self, rows: Any, noised: lineage.Noised) -> Any:
        if runners.of(rows).may_restart and not noised.has_repeatable_key:
            logging.getLogger("beam_dp").warning(
                "If the cluster restarts this job, it sends rows to the topic again with new "
                "noise, which weakens the guarantee. Pass --secret (secret= in Python) to prevent "
                "that."
            )
        spec, last = noised.plan.spec, set()
        if spec.time.periods:
            outputs = np.arange(len(spec.outputs))
            times, _ = noised.plan.layout.present(outputs, spec.time.periods - 1, 1)
            last = set(zip(times[0].tolist(), spec.output_names))
        send = BufferFn(functools.partial(_send, self))
        return rows | "ToJson" >> beam.Map(_to_message, last) | "Publish" >> beam.ParDo(send)

    def check(self, rows: Any, release: DurableRelease | None) -> None:
        """A broker is asked only when the job runs."""


def _own_rows(messages: Iterable[bytes], spec: Spec) -> Iterator[tuple[int, int]]:
    """The time and the output's number of those that could be rows of this release."""
    clock, numbers = spec.time, {name: number for number, name in enumerate(spec.output_names)}
    for message in messages:
        with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):
            row = json.loads(message)
            time = to_micros(dt.datetime.fromisoformat(row["time"]))
            if clock.start_of(0) <= time < (clock.stop or 1 << 62):
                yield time, numbers[row["output"]]


def _to_message(row: Any, last_rows: set[tuple[int, str]]) -> tuple[bytes, bool]:
    """With whether it is of the last period, by which the command knows that a stream is done."""
    time = micros_of(row)
    return release.to_message(time, *row[1:]), (time, row.output) in last_rows


def _send(sink: TopicSink, rows: list[tuple[bytes, bool]]) -> None:
    sink.send(message for message, _ in rows)
    metrics.report(Counter(rows_sent=len(rows), last_rows_sent=sum(last for _, last in rows)))


class BufferFn(beam.DoFn):
    """Hands elements to a function in batches, and all of them before its bundle ends."""

    def __init__(self, send: Callable[[list[Any]], None]) -> None:
        self._send = send

    def start_bundle(self) -> None:
        self._waiting: list[Any] = []

    def process(self, element: Any) -> None:
        self._waiting.append(element)
        if len(self._waiting) >= _BUFFER:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if self._waiting:
            self._send(self._waiting)
            self._waiting = []
