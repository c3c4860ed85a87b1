"""The stateful DoFn, keyed by zone, that applies the pre-filter and adds the noise."""

import dataclasses
import os
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np

from beam_dp.errors import BeamDpError
from beam_dp.jobs import engine
from beam_dp.plan.design import Plan, require_plan
from beam_dp.privacy.counting import Cells, Tally
from beam_dp.store import signal
from beam_dp.store.release import ReleaseFolder
from beam_dp.transforms import context, lineage, stepping
from beam_dp.transforms.opening import Noising, Open, fingerprint
from beam_dp.transforms.parts import Keyed, Part, keyed
from beam_dp.transforms.secret import secret_reference
from beam_dp.transforms.stepping import Run, Step
from beam_dp.transforms.storage import STORAGE


class Privatize(beam.PTransform):
    """Counts to the private signal: the second step of `PrivateFilter`, with its arguments."""

    def __init__(
        self,
        plan: Plan,
        *,
        secret: str | os.PathLike[str] | None = None,
        insecure_seed: int | None = None,
        save_signal: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        if secret is not None and insecure_seed is not None:
            raise BeamDpError("Both a secret and an insecure seed were given. Use one of them.")
        reference = None if secret is None else secret_reference(secret)
        folder = ReleaseFolder(context.absolute(save_signal), STORAGE) if save_signal else None
        self.opening = Open(require_plan(plan), reference, insecure_seed, folder)

    def expand(self, counts: Any) -> Any:
        opening, plan = self.opening, self.opening.plan
        counted = lineage.find(counts, lineage.Counted)
        same = counted and counted.plan.spec == plan.spec
        if not (counted and same and _bounds_alike(counted.plan, plan)):
            raise BeamDpError("Privatize takes the output of CountEvents with the same plan.")
        starts, release_ids = counts | "Open" >> opening
        blocks, _ = (counts, starts) | "Noise" >> Run(Noise(plan))
        if opening.signal_copy:
            blocks | "SaveSignal" >> beam.Map(_save, opening.signal_copy)
        return lineage.mark(blocks, lineage.Noised(plan, opening.seed is None, release_ids))


def _bounds_alike(a: Plan, b: Plan) -> bool:
    """An allowance holds only for the pre-filter that it was measured by."""
    if a.spec.privacy.allowance:
        return a.prefilter.to_dict() == b.prefilter.to_dict()
    return a.prefilter.zones == b.prefilter.zones


def _save(block: Keyed, folder: ReleaseFolder) -> None:
    part = block[1]
    folder.write_once(*signal.part(part.source, part.first, part.content))


class Noise(Step):
    """Per shard. Gives blocks of the signal, whose source is the number of their first channel."""

    always_stateful = True

    def __init__(self, plan: Plan) -> None:
        self._shards, self._fingerprint = plan.prefilter.shards, fingerprint(plan)

    def check(self, state: Noising) -> None:
        if state.fingerprint != self._fingerprint:
            raise BeamDpError(
                "The spec, the model or the mechanism has changed since the job that this one "
                "resumes began, and its guarantee rests on them. Change it back."
            )

    def run(
        self, number: int, start: Part[Noising], parts: Iterable[Part[Cells]]
    ) -> Iterator[Keyed | Part[Noising]]:
        shard, noising, tally = self._shards[number], start.content, Tally()
        for part in parts:
            tally.add(part.content)
        state = noising.filter
        for after, values in engine.privatize_shard(
            shard, state, tally.total(), start.stop, noising.key
        ):
            block: Part[np.ndarray] = Part(shard.first, state.next, after.next, values, start.round)
            yield keyed(number, block)
            state = after
        yield stepping.ended(start, dataclasses.replace(noising, filter=state))
