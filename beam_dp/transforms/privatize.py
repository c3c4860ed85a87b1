"""The stateful DoFn, keyed by zone, that applies the pre-filter and adds the noise."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.coders import PickleCoder
from apache_beam.transforms import userstate
from apache_beam.utils.secret import Secret

from beam_dp.errors import BeamDpError
from beam_dp.jobs import engine
from beam_dp.plan.design import Plan, require_plan
from beam_dp.privacy import keys
from beam_dp.privacy.counting import Tally
from beam_dp.privacy.prefilter import Shard
from beam_dp.store import ledger, signal
from beam_dp.store.release import ReleaseFolder
from beam_dp.transforms import context, join
from beam_dp.transforms.count import CountEvents
from beam_dp.transforms.join import Part
from beam_dp.transforms.storage import STORAGE

# Runners that never repeat a step whose output has been used.
_KEEP_A_FRESH_KEY = ("DirectRunner", "PrismRunner", "FnApiRunner", "DataflowRunner")
_SECRET_FORMS = (
    "Give a file that this machine and the workers can read, or a Beam secret reference such as "
    "type:GcpSecret;version_name:NAME. Never give the secret itself."
)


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
        self._plan, self._seed, self._save_signal = require_plan(plan), insecure_seed, save_signal
        self._secret = None if secret is None else secret_reference(secret)
        self._origin: signal.Origin | None = None

    def expand(self, counts: Any) -> Any:
        plan, runner = self._plan, context.runner_name(counts)
        counter = context.upstream(counts, CountEvents)
        if counter is None or counter._plan.spec != plan.spec:
            raise BeamDpError("Privatize takes the output of CountEvents with the same plan.")
        repeatable = self._secret or self._seed is not None or runner.endswith(_KEEP_A_FRESH_KEY)
        if not counts.is_bounded and not repeatable:
            raise BeamDpError(
                f"A stream on {runner} can restart before its key is in a checkpoint, and would "
                "then publish periods again with other noise. Pass --secret (secret= in Python)."
            )
        release_id = keys.new_release_id()
        self._origin = signal.Origin(
            release_id, self._seed is None, plan.spec, plan.mechanism, plan.prefilter
        )
        folder = self._save_signal and ReleaseFolder(context.absolute(self._save_signal), STORAGE)
        if not context.is_resumed(counts):
            if folder:
                folder.require_empty()
            ledger.charge(release_id, plan.spec, plan.prefilter)

        # The key is made on a worker, so the graph never has it. The shuffle that
        # takes it to each shard fixes it for retries.
        shards = plan.prefilter.shards
        starts = (
            counts.pipeline
            | beam.Impulse()
            | "MakeKey"
            >> beam.FlatMap(_hand_out_key, len(shards), release_id, self._secret, self._seed)
        )
        merged = (counts, starts) | beam.Flatten()
        if counts.is_bounded:
            grouped, periods = merged | beam.GroupByKey(), plan.spec.time.periods
        else:
            grouped, periods = merged | beam.Map(_alone), None
        blocks = grouped | beam.ParDo(_PrivatizeFn(shards, periods))
        if folder:
            blocks | "SaveSignal" >> beam.Map(_save, folder, signal.manifest(self._origin))
        return blocks


def origin_of(pcoll: Any, plan: Plan, step: str) -> signal.Origin:
    """The release that `pcoll` comes from. Nothing that skipped the noise gets past this."""
    source = context.upstream(pcoll, Privatize)
    origin = source and source._origin
    same = origin and (
        origin.prefilter is plan.prefilter or origin.prefilter.to_dict() == plan.prefilter.to_dict()
    )
    if not origin or not same or origin.spec != plan.spec:
        raise BeamDpError(f"{step} must come after PrivateFilter or Privatize, with the same plan.")
    return origin


def secret_reference(secret: str | os.PathLike[str]) -> str:
    """Tries a file at once, so that a secret given in place of its path never enters a graph."""
    if isinstance(secret, str) and secret.startswith("type:"):
        try:
            Secret.parse_secret_option(secret)
        except ValueError:
            raise BeamDpError(f"The secret reference is not valid. {_SECRET_FORMS}") from None
        return secret
    path = context.absolute(secret)
    keys.make_key("", read_secret(path))
    return path


def read_secret(reference: str) -> bytes:
    # No message repeats the reference: it might be the secret itself, given by mistake.
    try:
        if reference.startswith("type:"):
            return bytes(Secret.parse_secret_option(reference).get_secret_bytes())
        return STORAGE.read(reference)
    except Exception as error:
        raise BeamDpError(
            f"Cannot read the secret ({type(error).__name__}). {_SECRET_FORMS}"
        ) from None


def _hand_out_key(
    _: bytes, shards: int, release_id: str, secret: str | None, seed: int | None
) -> Iterator[tuple[int, Part]]:
    key = keys.make_key(release_id, read_secret(secret) if secret else None, seed)
    return ((shard, Part(-1, 0, 0, key)) for shard in range(shards))


def _save(block: Part, folder: ReleaseFolder, manifest: bytes) -> None:
    folder.write_once(signal.MANIFEST, manifest)
    folder.write_once(*signal.part(block.source, block.first, block.content))


def _alone(element: tuple[int, Part]) -> tuple[int, Iterable[Part]]:
    return element[0], [element[1]]


class _PrivatizeFn(beam.DoFn):
    """Gives parts of the signal, whose source is the number of their first channel.

    A stream advances as periods are closed. A bounded job gets all of a shard's counts at
    once, and goes through its range a block at a time. It uses no timer for that, as Prism can
    fire one before the last counts have come.
    """

    KEY = userstate.ReadModifyWriteStateSpec("key", PickleCoder())
    FILTER = userstate.ReadModifyWriteStateSpec("filter", PickleCoder())

    def __init__(self, shards: Sequence[Shard], periods: int | None) -> None:
        self._shards, self._periods = shards, periods

    def process(
        self,
        element: tuple[int, Iterable[Part]],
        waiting: Any = beam.DoFn.StateParam(join.PARTS),
        coverage: Any = beam.DoFn.StateParam(join.COVERAGE),
        key_state: Any = beam.DoFn.StateParam(KEY),
        filter_state: Any = beam.DoFn.StateParam(FILTER),
    ) -> Iterator[Part]:
        shard, tally, key = self._shards[element[0]], Tally(), None
        for part in element[1]:
            if isinstance(part.content, keys.Key):
                key = part.content
            elif self._periods:
                tally.add(part.content)
            else:
                join.add_part(part, 1, waiting, coverage)
        state, stop = shard.initial_state(), self._periods or 0
        if not self._periods:
            if key and key_state.read() is None:  # a resumed job keeps its first key
                key_state.write(key)
            key, state = key_state.read(), filter_state.read() or state
            stop = join.complete_until(1, coverage)
            if key is None or stop <= state.next:
                return
            for part in join.take_parts(waiting, stop):
                tally.add(part.content)
        assert key
        for after, values in engine.privatize_shard(shard, state, tally.total(), stop, key):
            yield Part(shard.first, state.next, after.next, values)
            state = after
        if not self._periods:
            filter_state.write(state)
