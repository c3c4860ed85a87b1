"""The graph of a scheduled run: load the state, run the three steps, commit, and then publish."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput

from beam_dp.jobs.scheduled import ScheduledRun, forget_files, plan_files
from beam_dp.privacy.counting import EventBatch
from beam_dp.store.state import State
from beam_dp.transforms import count
from beam_dp.transforms.durable import steps
from beam_dp.transforms.runtime import graph, lineage, person_buckets
from beam_dp.transforms.runtime.keyed_step import RunStep, Sent, Step
from beam_dp.transforms.runtime.messages import KEYED, Keyed, Message, Start, to_key
from beam_dp.transforms.runtime.storage import STORAGE
from beam_dp.transforms.sources.decode import to_batches
from beam_dp.transforms.sources.files import ReadFiles

_HAS_ROWS, _UNFINISHED = "has rows", "unfinished"


def run(events: Any, job: ScheduledRun, state: State | None) -> Any:
    """Bounded events to messages that hold the committed estimates."""
    plan, clock, pipeline = job.plan, job.plan.spec.time, events.pipeline
    batches, reads = to_batches(events, plan.spec), lineage.find_all(events, lineage.Read)
    given = {path: size for read in reads for path, size in read.files.items()}
    known = state.files if state else {}
    if not lineage.comes_only_from(events, lineage.Read):
        known = forget_files(known)  # the input may have their events too
    again, stamps = plan_files(given, known, plan.spec, STORAGE)
    if again and job.first < job.stop:
        earlier = pipeline | "ReadAgain" >> ReadFiles(again, plan.spec)
        reads += lineage.find_all(earlier, lineage.Read)
        batches = (batches, earlier) | "AllEvents" >> beam.Flatten()
    job = dataclasses.replace(job, stamps=stamps)
    buckets = person_buckets.for_log(sum(given.values()) + sum(again.values()))

    load = graph.pardo(_LoadFn(buckets), job=job).with_outputs(*steps.TAGS)
    starts = pipeline | "Begin" >> beam.Impulse() | "LoadState" >> load
    graph.keyed_outputs(starts, steps.TAGS, bounded=True)
    counts, bucket_ends = count.count_log(
        batches,
        starts[steps.BUCKETS],
        plan,
        first=job.first,
        stop=job.stop,
        buckets=buckets,
        keeps_ends=True,
    )
    results = steps.filter_counts(counts, bucket_ends, starts, plan)

    first, stop = clock.instant(job.first), clock.instant(job.stop)
    if not job.allow_empty:
        find_rows = beam.ParDo(_FindRowsFn(first, stop)).with_output_types(KEYED)
        results[_HAS_ROWS] = batches | "FindRows" >> find_rows
    if last_times := [read.last_times for read in reads if read.files]:
        find_files = beam.FlatMap(_unfinished, stop).with_output_types(KEYED)
        results[_UNFINISHED] = (
            last_times | "AllFiles" >> beam.Flatten() | "Unfinished" >> find_files
        )
    inputs = (*steps.to_commit(results), starts[steps.COMMIT])
    committed, _ = inputs | "Commit" >> RunStep(_Commit(job, buckets))
    return committed


class _LoadFn(beam.DoFn):
    job: ScheduledRun

    def __init__(self, buckets: int) -> None:
        self._buckets = buckets

    def process(self, _: bytes) -> Iterator[Any]:
        job, beginning = self.job, self.job.begin()
        start = Start.of(job.first, job.stop, None)
        if beginning:
            yield from steps.hand_out(start, beginning, job.plan, self._buckets)
        yield TaggedOutput(steps.COMMIT, to_key(0, start.holding(beginning is not None)))


class _FindRowsFn(beam.DoFn):
    """Says once in a bundle that there is a row between two instants."""

    def __init__(self, first: int, stop: int) -> None:
        self._first, self._stop = first, stop

    def start_bundle(self) -> None:
        self._has_said = False

    def process(self, batch: EventBatch) -> Iterator[Keyed]:
        if not self._has_said and ((batch.time >= self._first) & (batch.time < self._stop)).any():
            self._has_said = True
            yield to_key(0, Message(0, 0, 0, True))


def _unfinished(file: tuple[str, int], stop: int) -> Iterator[Keyed]:
    path, last_time = file
    if last_time >= stop:
        yield to_key(0, Message(0, 0, 0, path))


class _Commit(Step):
    """Its state says whether the three steps ran. They do not if the periods are committed."""

    holds_watermark = True

    def __init__(self, job: ScheduledRun, buckets: int) -> None:
        self._job, self._buckets = job, buckets

    def combine(self, number: int, first: int, stop: int, messages: Iterable[Message[Any]]) -> Any:
        return steps.Results(messages)

    def advance(
        self, number: int, state: bool, combined: steps.Results, first: int, stop: int
    ) -> tuple[None, Sent]:
        job, has_rows = self._job, bool(combined.of_kind(_HAS_ROWS))
        ending = combined.ending(job.plan, self._buckets) if state else None
        after = job.commit(ending, has_rows, combined.of_kind(_UNFINISHED))
        # A run that is repeated may be the retry of one whose later steps failed.
        return None, ((0, rows) for rows in job.release.hand_on(again=after.next == stop))
