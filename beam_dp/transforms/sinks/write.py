"""Writes a release to a folder or to a topic."""

import os
from typing import Any, Protocol

import apache_beam as beam

from beam_dp.errors import BeamDpError
from beam_dp.jobs.durable import DurableRelease
from beam_dp.jobs.sinks import Sink
from beam_dp.plan.design import Plan, require_plan
from beam_dp.store.release import ReleaseFolder
from beam_dp.transforms.brokers.addresses import Address, is_broker
from beam_dp.transforms.runtime import display, lineage
from beam_dp.transforms.runtime.storage import STORAGE, absolute
from beam_dp.transforms.sinks.parquet import ParquetSink
from beam_dp.transforms.sinks.topics import TopicSink


class ReleaseSink(Sink, Protocol):
    """A `Sink` in a pipeline. With a state folder the commit calls `publish`, and with none the
    pipeline has the steps of `write`."""

    def check(self, rows: Any, release: DurableRelease | None) -> None:
        """Refuses what it can when the graph is built."""

    def write(self, rows: Any, noised: lineage.Noised) -> Any: ...


def sink_for(
    destination: str, periods_per_file: int, kafka_config: str | os.PathLike[str] | None
) -> ReleaseSink:
    if is_broker(destination):
        return TopicSink(Address.of(destination, "sink", kafka_config))
    return ParquetSink(ReleaseFolder(absolute(destination), STORAGE), periods_per_file)


class WriteRelease(beam.PTransform):
    """Writes the rows of `PrivateFilter`. Apply it twice for two destinations.

    Args:
        destination: A folder, pubsub://projects/P/topics/T, or kafka://HOST:PORT/TOPIC. A folder
            must be new or empty, or hold the release that `PrivateFilter`'s state continues.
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

    def display_data(self) -> dict[str, Any]:
        return display.items(destination=self._destination)

    def expand(self, rows: beam.PCollection) -> Any:
        noised = lineage.noised(rows, self._plan, "WriteRelease")
        sink = sink_for(self._destination, self._periods_per_file, self._config)
        sink.check(rows, noised.durable)
        if noised.durable is None:
            return sink.write(rows, noised)
        if not lineage.on(rows, lineage.Noised):
            raise BeamDpError(
                "With a state, WriteRelease publishes the rows just as they are committed. Apply "
                "it to the output of PrivateFilter itself, and your other steps beside it."
            )
        # The step that commits also publishes, so that no crash can come between the two.
        noised.durable.sinks.append(sink)
        # Runners want a step inside each transform. A batch job's takes no rows, which are many.
        # A stream's does, as Flink counts a restart for each unconnected part of a graph.
        before = rows.pipeline | "Begin" >> beam.Impulse() if rows.is_bounded else rows
        return before | "PublishedByCommit" >> beam.Filter(_never)


def _never(_: Any) -> bool:
    return False
