"""`beam-dp run`: a one-off job, a stream, or one run of a scheduled release."""

import argparse
import contextlib
import functools
from collections import Counter
from collections.abc import Iterator, Sequence

from beam_dp.cli import common
from beam_dp.errors import BeamDpError, listing
from beam_dp.jobs import gather, scheduled
from beam_dp.logs import reading
from beam_dp.plan.design import design
from beam_dp.privacy import guarantee, keys
from beam_dp.spec.clock import parse_instant
from beam_dp.spec.types import Spec
from beam_dp.storage.local import is_inside
from beam_dp.store import release
from beam_dp.store.release import ReleaseFolder
from beam_dp.transforms import context, privatize, pubsub
from beam_dp.transforms.launch.launcher import Launcher
from beam_dp.transforms.storage import STORAGE

_NOT_PRIVATE = "This release is NOT PRIVATE: its noise comes from --insecure-seed."


def main(arguments: argparse.Namespace) -> None:
    spec = Spec.from_file(arguments.spec)
    streaming = any(map(pubsub.is_pubsub, arguments.input))
    folders = [output for output in arguments.output if not pubsub.is_pubsub(output)]
    topics = [output for output in arguments.output if pubsub.is_pubsub(output)]
    _check_flags(arguments, streaming, folders, topics)
    own = [f"--{name.replace('_', '-')}" for name in vars(arguments)]
    launcher = Launcher(arguments.beam_options, streaming, own)
    for caution in guarantee.cautions(spec):
        common.LOG.warning(caution)
    if arguments.state:
        _run_scheduled(arguments, spec, launcher, folders[0], topics)
        return
    if not streaming:
        spec.time.require_periods()
    elif not spec.time.lateness:
        common.LOG.warning(
            "time.lateness is 0, so an event in transit when its period ends is dropped."
        )
    if folders and ReleaseFolder(folders[0], STORAGE).finish_interrupted():
        print(f"Completed the release that an interrupted job had committed to {folders[0]}.")
        return
    plan = design(spec, model=common.load_model(arguments), mechanism=arguments.mechanism)
    if streaming:
        common.LOG.info(
            "Starting the stream. It publishes every period from %s on.", spec.time.label(0)
        )
    with contextlib.nullcontext() if streaming else _progress(arguments.input):
        notes = launcher.release(
            plan,
            arguments.input,
            arguments.output,
            arguments.dead_letters,
            arguments.periods_per_file,
            secret=arguments.secret,
            insecure_seed=arguments.insecure_seed,
            save_signal=arguments.save_signal,
        )
    if launcher.dry_run:
        print("The dry run passed. Nothing was read or published.")
        return
    _tell(notes, arguments.insecure_seed is None)
    print(
        f"Published {_rows(spec, spec.time.periods or 0)} to {listing(arguments.output)}, with "
        f"{plan.mechanism}."
    )


def _rows(spec: Spec, periods: int) -> str:
    outputs = len(spec.outputs)
    return f"{periods * outputs:,} rows (outputs: {outputs:,}; periods: {periods:,})"


def _check_flags(
    arguments: argparse.Namespace, streaming: bool, folders: list[str], topics: list[str]
) -> None:
    state, dead = arguments.state, arguments.dead_letters
    faults = {
        "--output takes one folder and one topic at most.": len(folders) > 1 or len(topics) > 1,
        "--state and --until go together. Give both.": bool(state) != bool(arguments.until),
        "--allow-empty is for runs with --state. Leave it out.": arguments.allow_empty
        and not state,
        "--state is for files; a stream keeps its state in the runner. Leave it out.": state
        and streaming,
        "--state needs an --output folder, which shows what has been published.": state
        and not folders,
        "--dead-letters is for streams. For files, use input.on_bad_rows.": dead and not streaming,
        "Give --secret or --insecure-seed, not both.": arguments.secret
        and arguments.insecure_seed is not None,
    }
    for message, applies in faults.items():
        if applies:
            raise BeamDpError(message)
    for topic in topics:
        pubsub.resource(topic, "topics")
    for flag in ("dead_letters", "secret", "save_signal"):
        path = getattr(arguments, flag)
        if path and any(is_inside(path, output) for output in arguments.output):
            raise BeamDpError(
                f"--{flag.replace('_', '-')} is inside --output, which holds the release "
                "alone. Move it."
            )


@contextlib.contextmanager
def _progress(inputs: Sequence[str]) -> Iterator[None]:
    total = sum(reading.find_files(inputs, STORAGE).values())
    with common.progress(total) as advance, context.listening(lambda n: advance(n["bytes"])):
        yield


def _tell(notes: Counter[str], private: bool) -> None:
    common.LOG.info(
        "Read %s rows, with %s events in the range and zones.",
        f"{notes['rows']:,}",
        f"{notes['events']:,}",
    )
    for remark in gather.left_out(notes):
        common.LOG.info(remark)
    if not notes["events"]:
        common.LOG.warning(gather.NO_EVENTS)
    if not private:
        common.LOG.warning(_NOT_PRIVATE)


def _run_scheduled(
    arguments: argparse.Namespace, spec: Spec, launcher: Launcher, folder: str, topics: list[str]
) -> None:
    try:
        until = parse_instant(arguments.until, spec.time.timezone)
    except BeamDpError as error:
        raise BeamDpError(f"--until: {error}") from None
    state = scheduled.state_folder(arguments.state)
    secret = (
        privatize.read_secret(privatize.secret_reference(arguments.secret))
        if arguments.secret
        else None
    )

    def count(unread: Sequence[str], first: int, stop: int) -> gather.Gathered:
        files = reading.find_files(arguments.input, STORAGE)
        for path in unread:
            if not STORAGE.exists(path):
                common.LOG.warning(
                    "%s had events for this run and is gone. Unless --input has them, they are "
                    "lost.",
                    path,
                )
            elif path not in files:
                common.LOG.info("Reading %s again: it has events that the last run left.", path)
        inputs = [*arguments.input, *filter(STORAGE.exists, unread)]
        with _progress(inputs):
            return launcher.gather(spec, inputs, first, stop, state)

    outcome = scheduled.ScheduledRun(
        spec=spec,
        folder=state,
        output=ReleaseFolder(folder, STORAGE),
        model=common.load_model(arguments),
        mechanism=arguments.mechanism,
        new_key=functools.partial(
            keys.make_key, secret=secret, insecure_seed=arguments.insecure_seed
        ),
        private=arguments.insecure_seed is None,
        allow_empty=arguments.allow_empty,
        signal_copy=ReleaseFolder(arguments.save_signal, STORAGE)
        if arguments.save_signal
        else None,
        announce=(lambda part: pubsub.publish(topics[0], release.to_messages(part)))
        if topics
        else None,
    ).run(until, count)
    if outcome.notes is None:
        print(f"Nothing to do: the release already reaches {spec.time.label(outcome.stop)}.")
        return
    notes = outcome.notes.copy()
    if outcome.continued:
        notes["already_published"] = notes.pop("before_range", 0)
    if outcome.unread:
        later = f"{notes.pop('after_range'):,}"
        common.LOG.info(
            "%s events after --until are left for the next run, which will read %s again.",
            later,
            listing(outcome.unread, 3),
        )
    _tell(notes, outcome.private)
    print(
        f"Published {_rows(spec, outcome.stop - outcome.first)} to "
        f"{listing(arguments.output)}, up to {spec.time.label(outcome.stop)}."
    )
