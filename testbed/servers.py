"""Real servers on loopback, which `make` builds. A missing one is an error."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).parent.parent
TOOLS = ROOT / ".tools"
T = TypeVar("T")


def start(command: Sequence[object], **options: Any) -> subprocess.Popen[Any]:
    return subprocess.Popen([str(word) for word in command], start_new_session=True, **options)


def kill(process: subprocess.Popen[Any]) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@contextlib.contextmanager
def running(command: Sequence[object], **options: Any) -> Iterator[subprocess.Popen[Any]]:
    process = start(command, **options)
    try:
        yield process
    finally:
        kill(process)


def wait_for(condition: Callable[[], T], seconds: float, what: str) -> T:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.2)
    return result


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _portable(port: int) -> list[str]:
    return [
        "--runner=PortableRunner",
        f"--job_endpoint=localhost:{port}",
        "--environment_type=LOOPBACK",
    ]


@contextlib.contextmanager
def flink_server(log: Path, *more: str) -> Iterator[list[str]]:
    """Beam's job server, by default with an embedded cluster. Gives the options of a job on it."""
    port = free_port()
    with (
        open(log, "w") as output,
        running([ROOT / "tools/flink/serve.sh", port, *more], stdout=output, stderr=output),
    ):
        wait_for(lambda: is_listening(port), 90, "the Flink job server")
        yield [*_portable(port), "--parallelism=2"]


@contextlib.contextmanager
def prism_server(log: Path) -> Iterator[list[str]]:
    port = free_port()
    command = [TOOLS / "prism", f"--job_port={port}", "--serve_http=false"]
    with open(log, "w") as output, running(command, stdout=output, stderr=output):
        wait_for(lambda: is_listening(port), 30, "Prism")
        yield _portable(port)


def command(*words: object) -> list[str]:
    return [sys.executable, "-m", "beam_dp", *map(str, words)]


def released(commit: str, folder: Path) -> dict[str, Any]:
    """Options for `running`, with which `command` runs an earlier release from the history."""
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit, "beam_dp"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder)}}
