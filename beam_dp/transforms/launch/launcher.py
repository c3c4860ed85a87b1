"""Runs one pipeline of the command line to its end."""

import contextlib
import dataclasses
import logging
import re
import signal
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.metrics import MetricsFilter
from apache_beam.options import pipeline_options

from beam_dp.errors import BeamDpError
from beam_dp.transforms.launch import flink
from beam_dp.transforms.launch.options import ChosenRunner
from beam_dp.transforms.launch.packaging import build_wheel
from beam_dp.transforms.runtime import metrics, spill
from beam_dp.transforms.sources.polling import STOPPING

_OUR_ERROR = re.compile(r"BeamDpError: (.+?)(?: \[while running|\\n|$)", re.MULTILINE)
_LOG = logging.getLogger("beam_dp")
# An operator's cancel or savepoint comes back as a failure.
_CANCELLED = re.compile(r"JobCancellationException|in state (CANCELLED|DRAINED|UPDATED)")
_STOP_SECONDS, _SETTLE_SECONDS = 15, 2


@dataclasses.dataclass(frozen=True)
class Watch:
    """How to see a stream to its end. Flink keeps a job running after its sources have ended."""

    is_complete: Callable[[Counter[str]], bool]  # from what workers in this process have reported
    may_cancel: bool = True  # on a signal


def launch(
    runner: ChosenRunner, build: Callable[[Any], object], watch: Watch | None = None
) -> Counter[str]:
    """Returns the job's counters."""
    with tempfile.TemporaryDirectory() as scratch:
        if runner.needs_wheel:
            wheel = str(build_wheel(Path(scratch)))
            runner.options.view_as(pipeline_options.SetupOptions).extra_packages = [wheel]
        try:
            pipeline = beam.Pipeline(runner.runner, runner.options)
        except ValueError as error:
            raise BeamDpError(f"Beam refuses the options: {' '.join(str(error).split())}") from None
        build(pipeline)
        heard: Counter[str] = Counter()
        disk = spill.spilling() if runner.shuffles_in_this_process else contextlib.nullcontext()
        with _own_errors(), metrics.listening(heard.update), disk:
            result = pipeline.run()
            if runner.only_builds:
                return heard
            if watch:
                _supervise(result, runner, watch, heard)
            else:
                result.wait_until_finish()
    if watch and runner.on_this_machine:
        return heard
    notes: Counter[str] = Counter()
    found = result.metrics().query(MetricsFilter().with_namespace(metrics.NAMESPACE))
    for counter in found["counters"]:
        notes[counter.key.metric.name] += counter.result
    return notes


@contextlib.contextmanager
def _own_errors() -> Iterator[None]:
    """An error from a worker comes back as text inside the runner's own."""
    try:
        yield
    except Exception as error:
        if found := _OUR_ERROR.search(f"{type(error).__name__}: {error}"):
            raise BeamDpError(found[1]) from None
        raise


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[None]:
    """The first Ctrl-C or SIGTERM asks a stream to stop, and the second interrupts."""

    def stop(*_: object) -> None:
        if STOPPING.is_set():
            raise KeyboardInterrupt
        STOPPING.set()

    is_main = threading.current_thread() is threading.main_thread()
    before = {
        kind: signal.signal(kind, stop) for kind in (signal.SIGINT, signal.SIGTERM) if is_main
    }
    try:
        yield
    finally:
        STOPPING.clear()
        for kind, handler in before.items():
            signal.signal(kind, handler)


def _supervise(result: Any, runner: ChosenRunner, watch: Watch, heard: Counter[str]) -> None:
    failures: list[BaseException] = []

    def wait() -> None:
        try:
            result.wait_until_finish()
        except BaseException as error:
            failures.append(error)

    waiter = threading.Thread(target=wait, daemon=True)
    waiter.start()
    ends_itself, deadline, looked = runner.traits.needs_direct_source, None, time.monotonic()
    while waiter.is_alive() and (deadline is None or time.monotonic() < deadline):
        waiter.join(0.1)
        if deadline is None and STOPPING.is_set():
            if not watch.may_cancel:
                raise KeyboardInterrupt
            _LOG.info("Stopping.")
            deadline = time.monotonic() + (_STOP_SECONDS if ends_itself else 2 * _SETTLE_SECONDS)
        elif deadline is None and not ends_itself and time.monotonic() > looked + 1:
            looked = time.monotonic()
            deadline = looked + _SETTLE_SECONDS if watch.is_complete(heard) else None
    if waiter.is_alive():
        if runner.traits.may_be_flink:
            flink.cancel(runner.option("flink_master"), runner.option("job_name"))
            waiter.join(_SETTLE_SECONDS)
        if waiter.is_alive():
            result.cancel()
            waiter.join(_STOP_SECONDS)
    elif failures and not _CANCELLED.search(str(failures[0])):
        raise failures[0]
