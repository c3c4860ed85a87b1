"""The command's one-off job, and its stream whose state is the runner's."""

import dataclasses
from collections import Counter
from typing import Any

from beam_dp.plan.design import design
from beam_dp.privacy import keys
from beam_dp.storage.local import is_remote
from beam_dp.transforms.brokers.addresses import is_broker
from beam_dp.transforms.launch.job import Job, Outcome
from beam_dp.transforms.launch.launcher import Watch, launch, stopping_on_signals
from beam_dp.transforms.launch.options import ChosenRunner
from beam_dp.transforms.runtime import runners


def run(job: Job, runner: ChosenRunner) -> Outcome | None:
    """None if the graph was only built."""
    spec, folder, budget = job.spec, job.folder, job.spec.privacy.budget
    if not job.streaming:
        spec.time.require_periods()
    plan = design(spec, model=job.model, mechanism=job.mechanism)
    private = job.private_filter(plan)
    new, release_id, charges_here = private.privatize.new, keys.new_release_id(), False
    if not runner.option("template_location"):
        # If the workers cannot reach the ledger, this process charges the job that it runs.
        charges_here = bool(budget and not (runner.on_this_machine or is_remote(budget.ledger)))
        private.privatize.new = dataclasses.replace(
            new, release_id=release_id, is_charged=charges_here
        )

    def build(pipeline: Any) -> None:
        rows = job.build(pipeline, plan, private)
        if charges_here and not (runner.only_builds or runners.is_resumed(rows)):
            new.charge(release_id)

    def has_sent_last_rows(heard: Counter[str]) -> bool:
        return heard["last_rows_sent"] >= len(spec.outputs)

    def published(heard: Counter[str]) -> int:
        if folder:
            return int((folder.manifest() or {}).get("periods", 0))
        return (spec.time.periods or 0) if has_sent_last_rows(heard) else 0

    def is_complete(heard: Counter[str]) -> bool:
        awaits_topic = any(map(is_broker, job.outputs)) and runner.on_this_machine
        is_sent = has_sent_last_rows(heard) or not awaits_topic
        return is_sent and published(heard) == spec.time.periods

    first = published(Counter()) if job.streaming else 0
    if job.streaming:
        with stopping_on_signals():
            # Elsewhere the job holds the only copy of its state, so it outlives this process.
            notes = launch(runner, build, Watch(is_complete, may_cancel=runner.on_this_machine))
        stop = published(notes) or notes["rows_sent"] // len(spec.outputs)
    else:
        notes, stop = launch(runner, build), spec.time.require_periods()
    outcome = Outcome(first, stop, new.unnamed.private, plan.mechanism, notes)
    return None if runner.only_builds else outcome
