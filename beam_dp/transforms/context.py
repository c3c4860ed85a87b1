"""What a transform needs to know about the pipeline around it, and how it reports."""

import os
from collections import Counter
from typing import Any, TypeVar

from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindows

from beam_dp.formats.storage import is_remote

NAMESPACE = "beam_dp"
T = TypeVar("T")


def upstream(pcoll: Any, kind: type[T]) -> T | None:
    """A transform of this kind that `pcoll` comes from, if there is one."""
    pending, seen = [pcoll], set()
    while pending:
        producer = getattr(pending.pop(), "producer", None)
        if producer is None or id(producer) in seen:
            continue
        seen.add(id(producer))
        enclosing = producer
        while enclosing is not None:
            if isinstance(enclosing.transform, kind):
                return enclosing.transform
            enclosing = enclosing.parent
        pending += producer.inputs
    return None


def runner_name(pcoll: Any) -> str:
    return type(pcoll.pipeline.runner).__name__


def option(pcoll: Any, name: str) -> Any:
    return pcoll.pipeline.options.get_all_options().get(name)


def is_resumed(pcoll: Any) -> bool:
    """Whether the job takes over the state of an earlier one, and so continues its release."""
    return not pcoll.is_bounded and bool(option(pcoll, "savepoint_path") or option(pcoll, "update"))


def absolute(path: str | os.PathLike[str]) -> str:
    """Workers have other working folders."""
    return path if isinstance(path, str) and is_remote(path) else os.path.abspath(path)


def report(notes: Counter[str]) -> None:
    """Adds to the job's metrics. They are raw private data."""
    for name, number in notes.items():
        if number:
            Metrics.counter(NAMESPACE, name).inc(int(number))


def at(value: Any, timestamp: Any) -> Any:
    """An output for `finish_bundle`."""
    return GlobalWindows.windowed_value(value, timestamp)
