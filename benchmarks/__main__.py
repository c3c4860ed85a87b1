"""Runs the parts named on the command line, or all that measure speed."""

import sys
import tempfile
from pathlib import Path

from benchmarks import accuracy, durable, peers, speed, streams
from benchmarks.workloads import Workloads

_SPEED = [
    speed.floor,
    speed.mechanisms,
    peers.pipelinedp,
    peers.draws,
    speed.scaling,
    speed.nights,
    streams.flink,
    streams.streams,
    durable.kafka_rate,
    durable.stream_year,
]
PARTS = {part.__name__: part for part in [*_SPEED, accuracy.accuracy]}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown parts: {', '.join(unknown)}. Choose from: {', '.join(PARTS)}.")
    with tempfile.TemporaryDirectory() as folder:
        work = Workloads(Path(folder))
        for part in [PARTS[name] for name in sys.argv[1:]] or _SPEED:
            part(work)
