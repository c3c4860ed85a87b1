"""Writes a release to a folder or to a topic."""

import functools
import os
from collections import Counter
from typing import Any

import apache_beam as beam

from beam_dp.errors import BeamDpError
from beam_dp.plan.design import Plan, require_plan
from beam_dp.store import release
from beam_dp.transforms import context, lineage
from beam_dp.transforms.addresses import Address, is_broker
from beam_dp.transforms.rows import ReleaseRow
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
        topic, clock = (
            Topic(Address.of(self._destination, "sink", self._config)),
            self._plan.spec.time,
        )
        last = clock.periods and release.to_message(clock.instant(clock.periods - 1), "", 0, 0)
        send = functools.partial(_send, topic, last.partition(b",")[0] if last else None)
        return rows | "ToJson" >> beam.Map(_to_message) | "Publish" >> beam.ParDo(BufferFn(send))


def _to_message(row: ReleaseRow) -> bytes:
    return release.to_message(row.time.micros, row.output, row.value, row.stderr)


def _send(topic: Topic, last_time: bytes | None, messages: list[bytes]) -> None:
    """`last_time` begins the messages of the last period, by which a launcher knows the end."""
    topic.publish(messages)
    last = sum(message.startswith(last_time) for message in messages) if last_time else 0
    context.report(Counter(rows_sent=len(messages), last_rows_sent=last))
