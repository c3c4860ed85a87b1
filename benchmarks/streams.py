"""A stream's sustained rate and delay, and the batch job, on real runners."""

import contextlib
import datetime as dt
import json
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from google.cloud import pubsub_v1

from beam_dp.transforms.sources.pubsub import QUIET
from benchmarks import measure
from benchmarks.measure import show
from benchmarks.workloads import Workloads
from testbed import pubsub, servers

_PERIOD, _LATENESS, _WARM_UP, _SECONDS = 2, 2, 32, 24
_RATES = (100, 1000, 4000)


def _stream(work: Workloads, runner: list[str], rate: int) -> tuple[np.ndarray, bool]:
    """Each period's delay, from the watermark's due time to its file, and if the job kept up."""
    queue, began = pubsub.Queue(), int(time.time()) + _WARM_UP
    start, end = (
        dt.datetime.fromtimestamp(t, dt.UTC).isoformat() for t in (began, began + _SECONDS)
    )
    clock = {"period": f"{_PERIOD}s", "start": start, "end": end, "lateness": f"{_LATENESS}s"}
    spec = work.spec(
        time=clock,
        input={"time_format": "unix_s"},
        outputs={"hour": {"zones": "all", "filter": {"type": "moving_sum", "window": 20}}},
    )
    out = work.folder / f"stream{began}"
    words = servers.command(
        "run", spec, "--input", queue.source, "--output", out, "--insecure-seed", 1, *runner
    )
    publisher, sent = pubsub_v1.PublisherClient(pubsub_v1.types.BatchSettings(max_messages=1000)), 0
    with servers.running(words, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL):
        time.sleep(began - time.time())
        while (now := time.time()) < began + _SECONDS:
            for number in range(sent, min(int((now - began) * rate), sent + rate // 10)):
                publisher.publish(
                    queue.sink.removeprefix("pubsub://"),
                    json.dumps({"time": now, "sensor": number % 213 + 1}).encode(),
                )
                sent += 1
            time.sleep(0.01)
        manifest = out / "_release.json"
        with contextlib.suppress(TimeoutError):
            servers.wait_for(
                lambda: (
                    manifest.exists()
                    and json.loads(manifest.read_text())["periods"] == _SECONDS // _PERIOD
                ),
                60,
                "the end",
            )
    written = np.array([path.stat().st_mtime for path in sorted(out.glob("*.parquet"))])
    due = began + _PERIOD * np.arange(1, len(written) + 1) + _LATENESS + QUIET / 1e6
    return written - due, len(written) == _SECONDS // _PERIOD and sent > 0.95 * rate * _SECONDS


@contextlib.contextmanager
def _runner(name: str, folder: Path) -> Iterator[list[str]]:
    if name == "Flink":
        with servers.flink_server(folder / "flink.log") as options:
            yield options
    else:
        yield ["--runner=DirectRunner"]


def streams(work: Workloads) -> None:
    for name in ("DirectRunner", "Flink"):
        for rate in _RATES:
            with pubsub.server(), _runner(name, work.folder) as options:
                delays, complete = _stream(work, options, rate)
            kept_up = complete and np.median(delays[-4:]) < np.median(delays[:4]) + 2
            figure = (
                f"median {np.median(delays):.1f} s, most {delays.max():.1f}, last {delays[-1]:.1f}"
                if kept_up
                else "fell behind"
            )
            show(f"{name}, {rate:,} messages/s: delay from watermark to file", figure)
            if not kept_up:
                break


def flink(work: Workloads) -> None:
    with _runner("Flink", work.folder) as options:
        day, year = measure.in_turns(
            lambda: measure.job(work.spec(1), "--input", work.log(days=1), *options),
            lambda: measure.job(work.spec(), "--input", work.log(), *options),
        )
    show("Flink, parallelism 2: a day, and the year", f"{day.seconds:.1f} s, {year.seconds:.1f} s")
