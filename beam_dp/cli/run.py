"""`beam-dp run`: a one-off job, a stream, or one run of a scheduled release."""

import argparse
import contextlib
from collections.abc import Iterator

from beam_dp.cli import common
from beam_dp.errors import BeamDpError, listing
from beam_dp.jobs import gather
from beam_dp.jobs.engine import MISFIT
from beam_dp.logs import reading
from beam_dp.logs.suspicions import doubts
from beam_dp.privacy import guarantee
from beam_dp.spec.clock import parse_instant
from beam_dp.spec.types import Spec
from beam_dp.store.layout import Layout
from beam_dp.transforms.launch import with_state, without_state
from beam_dp.transforms.launch.job import Job, Outcome
from beam_dp.transforms.launch.options import choose_runner
from beam_dp.transforms.runtime import metrics
from beam_dp.transforms.runtime.storage import STORAGE

_NOT_PRIVATE = (
    "This release is NOT PRIVATE: its noise, or that of the signal behind its model, comes from "
    "--insecure-seed."
)


def _parse(arguments: argparse.Namespace) -> Job:
    spec = Spec.from_file(arguments.spec)
    try:
        until = parse_instant(arguments.until, spec.time.timezone) if arguments.until else None
    except BeamDpError as error:
        raise BeamDpError(f"--until: {error}") from None
    return Job(
        spec=spec,
        inputs=arguments.input,
        outputs=arguments.output,
        model=common.load_model(arguments),
        mechanism=arguments.mechanism,
        state=arguments.state,
        until=until,
        allow_empty=arguments.allow_empty,
        secret=arguments.secret,
        insecure_seed=arguments.insecure_seed,
        save_signal=arguments.save_signal,
        dead_letters=arguments.dead_letters,
        periods_per_file=arguments.periods_per_file,
        kafka_config=arguments.kafka_config,
    )


def main(arguments: argparse.Namespace) -> None:
    job = _parse(arguments)
    own = [f"--{name.replace('_', '-')}" for name in vars(arguments)]
    runner = choose_runner(
        arguments.beam_options, own, streaming=job.streaming, has_state=bool(job.state)
    )
    for caution in _cautions(job):
        common.LOG.warning(caution)
    if job.folder and not job.state and job.folder.finish_interrupted():
        print(f"Completed the release that an interrupted job had committed to {job.folder.path}.")
        return
    with contextlib.nullcontext() if job.streaming else _progress(job):
        outcome = (with_state if job.state else without_state).run(job, runner)
    if outcome:
        _tell(job, outcome)
    elif runner.option("dry_run"):
        print("The dry run passed. Nothing was read or published.")
    else:
        print("Saved the template. Each launch of it is a new release, and spends privacy.")


def _cautions(job: Job) -> Iterator[str]:
    yield from guarantee.cautions(job.spec)
    if job.streaming and not job.spec.time.lateness:
        yield "time.lateness is 0, so an event in transit when its period ends is dropped."
    if job.streaming and not job.state:
        yield (
            "Without --state, a restart is a new release: it spends privacy again, publishes "
            f"every period from {job.spec.time.label(0)} on with new noise, and lacks the events "
            "that this job has read."
        )


@contextlib.contextmanager
def _progress(job: Job) -> Iterator[None]:
    try:
        total = sum(reading.find_files(job.inputs, STORAGE).values())
    except BeamDpError:  # the job says so, if it needs the files
        total = 0
    with common.progress(total) as advance, metrics.listening(lambda n: advance(n["bytes"])):
        yield


def _tell(job: Job, outcome: Outcome) -> None:
    clock, outputs, periods = job.spec.time, len(job.spec.outputs), outcome.stop - outcome.first
    if outcome.notes is None:
        print(f"Nothing to do: the release already reaches {clock.label(outcome.stop)}.")
        return
    notes = outcome.notes.copy()
    if outcome.continued:
        notes["already_published"] = notes.pop("before_range", 0)
    if outcome.unfinished:
        common.LOG.info(
            "%s events after --until are left for the next run, which will read %s again.",
            f"{notes.pop('after_range', 0):,}",
            listing(outcome.unfinished, 3),
        )
    common.LOG.info(
        "Read %s rows, with %s events in the range and zones.",
        f"{notes['rows']:,}",
        f"{notes['events']:,}",
    )
    for remark in gather.left_out(notes):
        common.LOG.info(remark)
    warnings = doubts(notes) + [_NOT_PRIVATE] * (not outcome.private)
    warnings += [MISFIT] * bool(notes["model_misfits"] and not job.streaming)
    if not (notes["events"] or (job.streaming and (job.state or not periods))):
        warnings.insert(0, gather.NO_EVENTS)
    for warning in warnings:
        common.LOG.warning(warning)
    rows = Layout(job.spec).count(outcome.first, outcome.stop)
    reach = f"up to {clock.label(outcome.stop)}, " if job.state or job.streaming else ""
    print(
        f"Published {rows:,} rows (outputs: {outputs:,}; periods: {periods:,}) to "
        f"{listing(job.outputs)}, {reach}with {outcome.mechanism}."
    )
    if job.streaming and job.state and outcome.stop != clock.periods:
        print("Stopped. The same command continues the release.")
