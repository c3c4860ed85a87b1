"""What a transform needs to know about the pipeline around it, and how it reports."""

import contextlib
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindows

from beam_dp.storage.local import is_remote

NAMESPACE = "beam_dp"
T = TypeVar("T")

_LISTENERS: list[Callable[[Counter[str]], object]] = []
_LOCK = threading.Lock()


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


def passes_batches(pcoll: Any, rows: int) -> bool:
    """Whether to pass rows on in batches, which the DirectRunner's oldest engine cannot do.

    The default runner picks its engine only later, so it gets single rows unless they are many.
    """
    runner = runner_name(pcoll)
    return (
        rows > 1 << 18 if runner == "SwitchingDirectRunner" else runner != "BundleBasedDirectRunner"
    )


def option(pcoll: Any, name: str) -> Any:
    return pcoll.pipeline.options.get_all_options(retain_unknown_options=True).get(name)


def is_resumed(pcoll: Any) -> bool:
    """Whether the job takes over the state of an earlier one, and so continues its release."""
    return not pcoll.is_bounded and bool(option(pcoll, "savepoint_path") or option(pcoll, "update"))


def absolute(path: str | os.PathLike[str]) -> str:
    """Workers have other working folders."""
    return path if isinstance(path, str) and is_remote(path) else os.path.abspath(path)


@contextlib.contextmanager
def listening(listener: Callable[[Counter[str]], object]) -> Iterator[None]:
    """Hears the reports of workers in this process as they are made.

    Metrics come only at the end, and the streaming DirectRunner loses most of them.
    """
    _LISTENERS.append(listener)
    try:
        yield
    finally:
        _LISTENERS.remove(listener)


def report(notes: Counter[str]) -> None:
    """Adds to the job's metrics. They are raw private data."""
    with _LOCK:
        for listener in _LISTENERS:
            listener(notes)
    for name, number in notes.items():
        if number:
            Metrics.counter(NAMESPACE, name).inc(int(number))


def at(value: Any, timestamp: Any) -> Any:
    """An output for `finish_bundle`."""
    return GlobalWindows.windowed_value(value, timestamp)
