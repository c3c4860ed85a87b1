"""A stream with a state, from Kafka to Parquet: its rate, and how it ages over a year."""

import contextlib
import datetime as dt
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pyarrow as pa

from beam_dp.evaluation import building
from beam_dp.store.journal import FOLDER as JOURNAL
from benchmarks import measure
from benchmarks.measure import show
from benchmarks.workloads import START, Workloads
from testbed import kafka, servers

_RATE_DAYS, _MONTH, _PER_DAY = 90, 30, 480
# Runs the command with beam-dp's clock set to the instant in the first argument.
_WITH_CLOCK = """
import sys, time, types
from beam_dp.spec import clock
ahead = float(sys.argv[1]) - time.time()
clock.time = types.SimpleNamespace(time=lambda: time.time() + ahead)
from beam_dp.cli import main
sys.exit(main(sys.argv[2:]))
"""


def _send(queue: kafka.Queue, start: dt.date, days: int, traffic: float = 1) -> int:
    sent = 0
    for table in building.simulate(start, days, traffic=traffic):
        times = table["time"].cast(pa.string()).to_pylist()
        pairs = zip(times, table["sensor"].to_pylist())
        queue.publish(f'{{"time": "{when}", "sensor": {who}}}'.encode() for when, who in pairs)
        sent += len(table)
    return sent


def _bare_consumer(queue: kafka.Queue, messages: int) -> None:
    with contextlib.closing(queue.consumer()) as consumer:
        while messages:
            for message in consumer.consume(min(messages, 10_000), 1):
                if not message.error():
                    json.loads(message.value())
                    messages -= 1


def _published(folder: Path) -> int:
    manifest = folder / "out/_release.json"
    return int(json.loads(manifest.read_text())["periods"]) if manifest.exists() else 0


def _words(spec: Path, queue: kafka.Queue, folder: Path) -> list[object]:
    places = ["--input", queue.source, "--output", folder / "out", "--state", folder / "state"]
    return ["run", spec, *places, "--periods-per-file", _PER_DAY]


def kafka_rate(work: Workloads) -> None:
    (folder := work.folder / "rate").mkdir()
    with kafka.server(folder) as broker:
        queue, spec = kafka.Queue(broker), work.spec(_RATE_DAYS)
        messages = _send(queue, START, _RATE_DAYS)

        def ours() -> measure.Cost:
            own = folder / str(time.time())
            with servers.running(
                servers.command(*_words(spec, queue, own)),
                stderr=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
            ):
                servers.wait_for((own / "state" / JOURNAL).exists, 60, "the first messages")
                return measure.timed(
                    lambda: servers.wait_for(
                        lambda: _published(own) == _RATE_DAYS * _PER_DAY, 600, "the last period"
                    )
                )

        job, bare = measure.in_turns(
            ours, lambda: measure.timed(lambda: _bare_consumer(queue, messages))
        )
    show(
        f"Kafka to Parquet, {messages:,} messages, against a bare consumer",
        f"{messages / job.seconds:,.0f}/s / {messages / bare.seconds:,.0f}/s = "
        f"{bare.seconds / job.seconds:.2f}",
        "at least 0.5",
        bare.seconds >= 0.5 * job.seconds,
    )


def _month(words: list[object], folder: Path, instant: float, periods: int) -> list[float]:
    """Seconds until it reads again, its peak megabytes, and the kilobytes of its state."""
    progress = folder / "state/progress.json"
    progress.unlink(missing_ok=True)
    command = [sys.executable, "-c", _WITH_CLOCK, instant, *words]
    with servers.running(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as job:
        restart = measure.timed(lambda: servers.wait_for(progress.exists, 60, "a start")).seconds
        servers.wait_for(lambda: _published(folder) == periods, 300, "the month")
        peak = Path(f"/proc/{job.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
        job.send_signal(signal.SIGTERM)
        job.wait()
    secret = [folder / "state/state.bin", *(folder / "state" / JOURNAL).iterdir()]
    return [restart, int(peak) / 1024, sum(path.stat().st_size for path in secret) / 1024]


def stream_year(work: Workloads) -> None:
    """The year lies ahead, so that no message's real stamp makes it late."""
    (folder := work.folder / "year").mkdir()
    first, months = dt.date.today() + dt.timedelta(2), []
    spec = work.spec(None, time={"period": "3min", "start": str(first), "lateness": "1min"})
    with kafka.server(folder) as broker:
        queue = kafka.Queue(broker)
        for days in range(_MONTH, 13 * _MONTH, _MONTH):
            _send(queue, first + dt.timedelta(days - _MONTH), _MONTH, traffic=0.25)
            end = dt.datetime.combine(first + dt.timedelta(days), dt.time(0, 1, 5), dt.UTC)
            months.append(
                _month(_words(spec, queue, folder), folder, end.timestamp(), days * _PER_DAY)
            )
    early, late = ([sorted(column)[1] for column in zip(*m)] for m in (months[1:4], months[-3:]))
    names = ("time to restart", "s"), ("memory", "MB"), ("state", "kB")
    for (name, unit), before, after in zip(names, early, late):
        measure.at_most(f"A stream's {name}, months 10-12 against 2-4", after, before, 1.2, unit)
