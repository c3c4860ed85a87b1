"""Writes a release to a folder or to a topic."""

import functools
import os
from collections import Counter
from typing import Any

import apache_beam as beam
import numpy as np

from beam_dp.errors import BeamDpError
from beam_dp.plan.design import Plan, require_plan
from beam_dp.store import release
from beam_dp.transforms import context, lineage
from beam_dp.transforms.addresses import Address, is_broker
from beam_dp.transforms.sinks.parquet import WriteParquet
from beam_dp.transforms.sinks.topics import BufferFn, Topic


class WriteRelease(beam.PTransform):
    """Writes the rows of `PrivateFilter`. Apply it twice for two destinations.

    Args:
        destination: A new or empty folder, pubsub://projects/P/topics/T, or
            kafka://HOST:PORT/TOPIC.
        plan: The one given to `PrivateFilter`.
        periods_per_file: For a stream, how many periods go into each Parquet file.
        kafka_config: A file of client properties, which the workers can read.
    """

    def __init__(
        self,
        destination: str | os.PathLike[str],
        plan: Plan,
        *,
        periods_per_file: int = 1,
        kafka_config: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        if periods_per_file < 1:
            raise BeamDpError(f"The periods per file must be 1 or more, not {periods_per_file}.")
        self._destination, self._plan = os.fspath(destination), require_plan(plan)
        self._periods_per_file, self._config = periods_per_file, kafka_config

    def default_label(self) -> str:
        place = self._destination
        return f"WriteRelease({Address(place).broker.title if is_broker(place) else 'Parquet'})"

    def expand(self, rows: Any) -> Any:
        noised = lineage.noised(rows, self._plan, "WriteRelease")
        if not is_broker(self._destination):
            folder = context.absolute(self._destination)
            return rows | "Parquet" >> WriteParquet(folder, noised, self._periods_per_file)
        topic, spec = Topic(Address.of(self._destination, "sink", self._config)), self._plan.spec
        last = set()
        if spec.time.periods:
            times, _ = self._plan.layout.present(
                np.arange(len(spec.outputs)), spec.time.periods - 1, 1
            )
            last = {release.to_message(*row)[:-1] for row in zip(times[0], spec.output_names)}
        send = functools.partial(_send, topic, last)
        return rows | "ToJson" >> beam.Map(_to_message) | "Publish" >> beam.ParDo(BufferFn(send))


def _to_message(row: Any) -> bytes:
    return release.to_message(row.time.micros, *row[1:])


def _send(topic: Topic, last_rows: set[bytes], messages: list[bytes]) -> None:
    """`last_rows` begin the messages of the last period, by which a launcher knows the end."""
    topic.publish(messages)
    last = sum(message.rpartition(b', "value"')[0] in last_rows for message in messages)
    context.report(Counter(rows_sent=len(messages), last_rows_sent=last))
