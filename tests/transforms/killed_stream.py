"""Runs a durable stream in a folder, and kills it at each kind of write that it makes.

Beam's threads do not survive a fork. So this is a process of its own, which never runs a pipeline.
"""

import os
import signal
import sys
from pathlib import Path

import pytest

import beam_dp.cli.run  # once, for all forks
from testbed import memory_broker
from tests.transforms.test_durable_stream import command, loaded_broker

# Each life of the job ends just before or just after it has written such a file so many times.
KILLS = [
    ("ledger.json", 1, "after"),  # charged, and not yet the state's owner
    ("journal/", 3, "before"),  # with messages that it has read and not kept
    ("state.bin", 2, "before"),  # with noise that is not committed
    ("state.bin", 2, "after"),  # committed, with nothing published
    ("signal-", 1, "after"),
    ("part-", 1, "after"),  # ahead of its manifest
    ("_release.json", 1, "after"),  # and of the topic
    ("state.bin", 1, "before"),  # all published, which the state does not know
]


def die_at(name, times, when):
    real, writes = os.replace, []

    def replace(source, target):
        writes.extend([target] if name in str(target) else [])
        if len(writes) < times or when == "after":
            real(source, target)
        if len(writes) == times:
            os.kill(os.getpid(), signal.SIGKILL)

    os.replace = replace


def live(words, kill):
    if (child := os.fork()) == 0:
        try:
            if kill:
                die_at(*kill)
            os._exit(beam_dp.cli.main(list(map(str, words))))
        finally:
            os._exit(1)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    loaded_broker(folder, seconds_per_poll=360).install(pytest.MonkeyPatch())
    words = [*command(folder, folder / "out", memory_broker.SINK), "--periods-per-file=2"]
    ends = [live(words, kill) for kill in [*KILLS, None]]
    assert ends == [-signal.SIGKILL] * len(KILLS) + [0], ends
