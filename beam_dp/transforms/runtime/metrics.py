"""How workers report to the operator. All of it is raw private data."""

import contextlib
import functools
import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterator

from apache_beam.metrics import Metrics

from beam_dp.spec.clock import DAY, now

NAMESPACE = "beam_dp"

_LISTENERS: list[Callable[[Counter[str]], object]] = []
_LOCK = threading.Lock()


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
    """Adds to the job's counters."""
    with _LOCK:
        for listener in _LISTENERS:
            listener(notes)
    for name, number in notes.items():
        if number:
            Metrics.counter(NAMESPACE, name).inc(int(number))


def gauge(name: str, value: int) -> None:
    Metrics.gauge(NAMESPACE, name).set(int(value))


def warn_daily(text: str) -> None:
    _warn(text, now() // DAY)


@functools.lru_cache(maxsize=64)
def _warn(text: str, _: int) -> None:
    logging.getLogger("beam_dp").warning(text)
