"""Begins a release that has no state folder, on a worker and once in each run of a job.

Building a graph only checks, so a graph that is run twice, such as a template, is charged twice,
and one that is never run costs nothing. The key is made here, so the graph never has it.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam

from beam_dp.errors import BeamDpError
from beam_dp.jobs.new_release import NewRelease, unreachable
from beam_dp.privacy import keys
from beam_dp.storage.local import is_remote
from beam_dp.store import signal
from beam_dp.store.release import ReleaseFolder
from beam_dp.transforms.runtime import bags, graph, runners
from beam_dp.transforms.runtime.messages import KEYED, Keyed

_STARTS, _IDS = "starts", "ids"
_REPLAY = (
    "This stream has no state folder. If the runner goes back to a checkpoint or a savepoint and "
    "then sees other events, it makes a period's rows again with the same key. Only the values "
    "whose counts changed then differ, so whoever gets both versions learns of those events for "
    "certain. A folder keeps the first version, but a topic or a sink of your own gets both. "
    "--state (state= in Python) rules this out."
)


class _SubmissionId:
    """Becomes a new id each time that a graph is sent to a runner, and then stays that id."""

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (keys.new_release_id(),)


class BeginRelease(beam.PTransform):
    """Counts in; the starts that `make_starts` makes from the key, and the release's id, out."""

    def __init__(
        self,
        new: NewRelease,
        make_starts: Callable[[keys.Key], Iterable[Keyed]],
        signal_copy: ReleaseFolder | None,
    ) -> None:
        super().__init__()
        self.new, self.make_starts, self.signal_copy = new, make_starts, signal_copy

    def expand(self, counts: Any) -> Any:
        resumed, runner = runners.is_resumed(counts), runners.of(counts)
        self._check(counts, runner, resumed)
        begun = counts.pipeline | "Begin" >> beam.Impulse() | "Key" >> beam.Map(_nothing)
        if counts.is_bounded:  # after all input has been read, so that a bad log costs nothing
            counted = counts | "Counted" >> beam.Map(_nothing)
            begun = (begun, counted) | "Merge" >> beam.Flatten() | "Await" >> beam.GroupByKey()
        else:
            logging.getLogger("beam_dp").warning(_REPLAY)
        release_id = self.new.release_id or (_SubmissionId() if runner.may_restart else None)
        step = graph.pardo(_BeginFn(self, resumed), "ParDo(_OpenFn)", release_id=release_id)
        results = begun | "Charge" >> step.with_outputs(_IDS, main=_STARTS)
        results[_STARTS].element_type, results[_IDS].element_type = KEYED, str
        return results[_STARTS], results[_IDS]

    def _check(self, counts: Any, runner: runners.Runner, resumed: bool) -> None:
        if runner.may_restart and not (counts.is_bounded or self.new.has_repeatable_key):
            raise BeamDpError(
                f"A stream on {runner.name} can restart before its key is in a checkpoint, and "
                "would then publish periods again with other noise. Pass --state, or --secret "
                "(state= or secret= in Python)."
            )
        if runners.options_of(counts).get("output_executable_path"):
            raise BeamDpError(
                "A saved jar could be run many times and be charged once. Leave out "
                "--output_executable_path, and submit each run."
            )
        if resumed or self.new.is_charged:
            return
        budget = self.new.unnamed.spec.privacy.budget
        if budget and runner.is_hosted and not is_remote(budget.ledger):
            raise unreachable(budget.ledger)
        if self.signal_copy:
            self.signal_copy.require_empty()
        self.new.require_room()


def _nothing(_: Any) -> tuple[int, int]:
    return 0, 0


class _BeginFn(beam.DoFn):
    release_id: Any  # text, or else it is drawn here

    def __init__(self, begin: BeginRelease, resumed: bool) -> None:
        self._new, self._make_starts, self._resumed = begin.new, begin.make_starts, resumed
        self._signal_copy = begin.signal_copy

    def process(
        self, _: tuple[int, Any], begun: Any = beam.DoFn.StateParam(bags.spec("opened"))
    ) -> Iterator[Any]:
        if not bags.read(begun):
            release_id, key = self._begin()
            bags.write(begun, release_id)
            yield from self._make_starts(key)
            yield beam.pvalue.TaggedOutput(_IDS, release_id)

    def _begin(self) -> tuple[str, keys.Key]:
        if self._resumed:
            raise BeamDpError(
                "The runner did not restore the earlier job's state, so this job would publish "
                "everything again with new noise. Resume on a cluster that can, or use --state."
            )
        release_id = self.release_id if isinstance(self.release_id, str) else keys.new_release_id()
        key = self._new.key(release_id)
        if self._signal_copy:
            self._check_saved_signal(self._signal_copy, release_id)
        self._new.charge(release_id)
        if self._signal_copy:
            self._signal_copy.write(signal.MANIFEST, signal.manifest(self._new.origin(release_id)))
        return release_id, key

    def _check_saved_signal(self, copy: ReleaseFolder, release_id: str) -> None:
        if not any(name.endswith(".parquet") for name in copy.storage.list(copy.path)):
            return
        if signal.read_origin(copy.path, copy.storage).release_id != release_id:
            copy.require_empty()
        if not self._new.has_repeatable_key:
            raise BeamDpError(
                f"{copy.path}: the runner restarted the job after it had saved some of the signal, "
                "and the key to that is lost. Delete the folder unread, and run again with "
                "--secret (secret= in Python), which lets a job restart."
            )
