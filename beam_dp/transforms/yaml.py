"""The transforms for Beam YAML, with files in place of Python objects. See docs/api.md."""

from typing import Any

import apache_beam as beam

from beam_dp.errors import BeamDpError
from beam_dp.plan.design import design
from beam_dp.spec.types import Spec
from beam_dp.transforms.private_filter import PrivateFilter
from beam_dp.transforms.runtime import lineage
from beam_dp.transforms.sinks.write import WriteRelease
from beam_dp.transforms.sources.read import ReadEvents


def read_events(
    source: str | list[str],
    spec: str,
    dead_letters: str | None = None,
    kafka_config: str | None = None,
    native_reader: bool = True,
) -> Any:
    return ReadEvents(
        source,
        Spec.from_file(spec),
        dead_letters=dead_letters,
        kafka_config=kafka_config,
        native_reader=native_reader,
    )


def private_filter(
    spec: str, model: str | None = None, mechanism: str | None = None, **options: Any
) -> Any:
    return PrivateFilter(design(Spec.from_file(spec), model=model, mechanism=mechanism), **options)


@beam.ptransform_fn
def write_release(
    rows: Any, destination: str, periods_per_file: int = 1, kafka_config: str | None = None
) -> Any:
    """Takes the plan from the PrivateFilter before it."""
    source = lineage.find(rows, lineage.Noised)
    if source is None:
        raise BeamDpError("WriteRelease must come after PrivateFilter.")
    return rows | WriteRelease(
        destination, source.plan, periods_per_file=periods_per_file, kafka_config=kafka_config
    )
