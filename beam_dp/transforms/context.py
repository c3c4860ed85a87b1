"""What a transform needs to know about the pipeline around it, and how it reports."""

import contextlib
import functools
import logging
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindows

from beam_dp.errors import BeamDpError
from beam_dp.spec.clock import DAY, now
from beam_dp.storage.local import is_remote

NAMESPACE = "beam_dp"
_RESUMING = {"savepoint_path": ("FlinkRunner", "PortableRunner"), "update": ("DataflowRunner",)}

_LISTENERS: list[Callable[[Counter[str]], object]] = []
_LOCK = threading.Lock()
# Asks the readers in this process to end after their present poll.
STOPPING = threading.Event()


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
    flag = next((name for name in _RESUMING if option(pcoll, name)), None)
    if flag and (pcoll.is_bounded or not runner_name(pcoll).endswith(_RESUMING[flag])):
        raise BeamDpError(
            f"--{flag} is for streams on {_RESUMING[flag][0]}. This job would ignore it, and "
            "publish everything again with new noise. Leave it out; --state continues a release "
            "on any runner."
        )
    return bool(flag)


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


def warn_daily(text: str) -> None:
    _warn(text, now() // DAY)


@functools.lru_cache(maxsize=64)
def _warn(text: str, _: int) -> None:
    logging.getLogger("beam_dp").warning(text)


def gauge(name: str, value: int) -> None:
    Metrics.gauge(NAMESPACE, name).set(int(value))


def at(value: Any, timestamp: Any) -> Any:
    """An output for `finish_bundle`."""
    return GlobalWindows.windowed_value(value, timestamp)
