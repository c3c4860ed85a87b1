"""Where a job's bytes go, on a Flink cluster whose task managers are separate processes."""

import collections
import json
import sys
from collections.abc import Callable, Iterable
from typing import Any

from beam_dp import cli
from beam_dp.store import encoding
from beam_dp.transforms.runtime import keyed_step
from beam_dp.transforms.sinks import parquet
from benchmarks import measure
from benchmarks.measure import at_most, show
from benchmarks.workloads import Workloads
from testbed import flink

_ZONES, _EVENTS, _DAYS = 1024, 12_000_000, 7
_STEPS = {"BoundContributions": "people", "Noise": "counts", "Estimate": "signal", "Write": "rows"}


def _job(work: Workloads, times: int) -> list[object]:
    """So many times the zones, the people and the events."""
    spec, log = work.many_zones(_ZONES * times, _EVENTS * times, _DAYS, people=5000 * times)
    return ["run", spec, "--input", log, "--output", work.folder / f"shuffled{times}"]


def _read_by_task_managers(cluster: flink.Cluster) -> list[int]:
    """The bytes that each has got through shuffles in the latest job, by Flink's own count."""
    job = max(cluster.ask("/jobs/overview")["jobs"], key=lambda each: each["start-time"])["jid"]
    read: collections.Counter[str] = collections.Counter()
    vertices = cluster.ask(f"/jobs/{job}")["vertices"]
    for vertex in (each for each in vertices if "GroupReduce" in each["name"]):
        for task in cluster.ask(f"/jobs/{job}/vertices/{vertex['id']}")["subtasks"]:
            read[task["taskmanager-id"]] += task["metrics"]["read-bytes"]
    return sorted(read.values())


def shuffle(work: Workloads) -> None:
    largest = []
    for times in (1, 2):
        with flink.cluster(work.folder / f"cluster{times}", task_managers=2, slots=1) as cluster:
            words = [sys.executable, "-m", __name__, *_job(work, times), *cluster.options]
            keys = json.loads(measure.process(words).output.splitlines()[-1])
            shares = " and ".join(f"{n / 1e6:.0f} MB" for n in _read_by_task_managers(cluster))
        largest.append({step: max(keys[step]) / 1e6 for step in _STEPS})
        for step, what in _STEPS.items():
            figure = f"{sum(keys[step]) / 1e6:.0f} MB, {len(keys[step])} keys"
            show(f"Flink, size {times}: {what}", f"{figure}, most {largest[-1][step]:.2f} MB")
        show(f"Flink, size {times}: shuffled to the task managers", shares)
    for step, what in _STEPS.items():
        small, large = (each[step] for each in largest)
        at_most(f"Twice the job: the largest key of the {what}", large, small, 1.2, "MB")


def _run_and_weigh(words: list[str]) -> int:
    """The command, whose loopback workers are in this process. It ends with each key's bytes."""
    sizes: dict[str, list[int]] = collections.defaultdict(list)

    def weighing(function: Callable[..., Any], name: Callable[[Any], str], at: int) -> Any:
        def weighed(*arguments: Any) -> Any:
            messages: Iterable[Any] = arguments[at]
            sizes[name(arguments[0])].append(sum(len(encoding.encode(each)) for each in messages))
            return function(*arguments)

        return weighed

    whole = weighing(keyed_step._StepFn._run_group, lambda fn: type(fn.step).__name__, 2)
    keyed_step._StepFn._run_group = whole  # type: ignore[method-assign]
    parquet._complete_periods = weighing(parquet._complete_periods, lambda _: "Write", 1)
    status = cli.main(words)
    print(json.dumps(sizes))
    return status


if __name__ == "__main__":
    sys.exit(_run_and_weigh(sys.argv[1:]))
