"""The transforms for Beam YAML, with files in place of Python objects. See docs/api.md."""

from typing import Any

import apache_beam as beam

from beam_dp.errors import BeamDpError
from beam_dp.plan.design import design
from beam_dp.spec.types import Spec
from beam_dp.transforms import context
from beam_dp.transforms.private_filter import PrivateFilter
from beam_dp.transforms.privatize import Privatize
from beam_dp.transforms.sinks.write import WriteRelease
from beam_dp.transforms.sources.read import ReadEvents


def read_events(source: str | list[str], spec: str, dead_letters: str | None = None) -> Any:
    return ReadEvents(source, Spec.from_file(spec), dead_letters=dead_letters)


def private_filter(
    spec: str, model: str | None = None, mechanism: str | None = None, **options: Any
) -> Any:
    return PrivateFilter(design(Spec.from_file(spec), model=model, mechanism=mechanism), **options)


@beam.ptransform_fn
def write_release(rows: Any, destination: str, periods_per_file: int = 1) -> Any:
    """Takes the plan from the PrivateFilter before it."""
    source = context.upstream(rows, Privatize)
    if source is None:
        raise BeamDpError("WriteRelease must come after PrivateFilter.")
    return rows | WriteRelease(destination, source._plan, periods_per_file=periods_per_file)
