"""Writes a release to a folder or to a topic."""

import dataclasses
import os
from typing import Any

import apache_beam as beam

from beam_dp.errors import BeamDpError
from beam_dp.jobs.durable import DurableRelease
from beam_dp.jobs.sinks import FolderSink
from beam_dp.plan.design import Plan, require_plan
from beam_dp.store.release import ReleaseFolder
from beam_dp.transforms.brokers.addresses import Address, is_broker
from beam_dp.transforms.runtime import display, lineage
from beam_dp.transforms.runtime.storage import STORAGE, absolute
from beam_dp.transforms.sinks import topics
from beam_dp.transforms.sinks.parquet import WriteParquet
from beam_dp.transforms.sinks.topics import TopicSink


def sink_for(
    destination: str, periods_per_file: int, kafka_config: str | os.PathLike[str] | None
) -> FolderSink | TopicSink:
    if is_broker(destination):
        return TopicSink(Address.of(destination, "sink", kafka_config))
    return FolderSink(ReleaseFolder(absolute(destination), STORAGE), periods_per_file)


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
        if noised.durable:
            return _publish_with_commits(rows, sink, noised.durable)
        if isinstance(sink, TopicSink):
            return topics.write_rows(rows, sink, noised)
        return rows | "Parquet" >> WriteParquet(sink, noised)


def _publish_with_commits(rows: Any, sink: FolderSink | TopicSink, release: DurableRelease) -> Any:
    """The step that commits also publishes, so that no crash can come between the two."""
    if not lineage.on(rows, lineage.Noised):
        raise BeamDpError(
            "With a state, WriteRelease publishes the rows just as they are committed. Apply it to "
            "the output of PrivateFilter itself, and your other steps beside it."
        )
    if isinstance(sink, FolderSink):  # a broker is asked only when the job runs
        folders = [each for each in [*release.sinks, sink] if isinstance(each, FolderSink)]
        if len({each.periods_per_file for each in folders}) > 1:
            raise BeamDpError(
                "The folders of one release get the same files. Give each the same "
                "periods_per_file."
            )
        dataclasses.replace(release, sinks=[sink]).check()
    release.sinks.append(sink)
    # Runners want a step inside each transform.
    return rows.pipeline | "PublishedByCommit" >> beam.Create([], reshuffle=False)
