"""A release that goes on from a state, by scheduled runs or as a stream.

A job commits by replacing the state, which then also holds the files to be published. Only after
that does anything become visible, and a later job publishes those same bytes. So a crash at any
point loses nothing, and no period ever gets noise twice.
"""

import dataclasses
from collections.abc import Callable
from pathlib import Path

from beam_dp import files, mechanisms
from beam_dp.errors import BeamDpError
from beam_dp.jobs import continuation
from beam_dp.jobs.continuation import ANNOUNCEMENT
from beam_dp.jobs.reuse import GUARANTEE, differences
from beam_dp.plan.design import Plan, design, design_for_signal
from beam_dp.privacy import keys
from beam_dp.spec.types import Spec
from beam_dp.storage.local import is_inside, is_remote, join
from beam_dp.store import ledger, release, signal
from beam_dp.store.model import Model
from beam_dp.store.release import ReleaseFolder
from beam_dp.store.state import FILE, SIGNAL_FOLDER, State, StateFolder

# The keys of a spec on which a release's one guarantee and its table rest.
FIXED = [
    *(f"time.{key}" for key in ("period", "start", "end", "horizon", "timezone")),
    *GUARANTEE,
    "privacy.expected_kept",
    *(f"input.{key}" for key in ("person", "cumulative", "changes", "value")),
    "zones",
    "outputs",
]


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asks of this job."""

    spec: Spec
    model: Model | None = None
    mechanism: str | None = None
    new_key: Callable[[str], keys.Key] = keys.make_key  # from a release id
    private: bool = True


@dataclasses.dataclass(frozen=True)
class Ongoing:
    """The places of the release. Workers get a copy."""

    folder: StateFolder
    output: ReleaseFolder | None
    signal_copy: ReleaseFolder | None = None
    announce: Callable[[bytes], None] | None = None  # gets new rows as Parquet

    def check_places(self) -> None:
        own = self.folder.path
        for published in filter(None, (self.output, self.signal_copy)):
            if is_inside(own, published.path) or is_inside(published.path, own):
                raise BeamDpError(
                    f"--state {own} and {published.path} lie one inside the other. The state "
                    "holds the key and raw counts: keep it apart from all that is published."
                )
        if not is_remote(own):
            files.require_writable_folder(own)

    def resume(self, request: Request) -> tuple[State, str] | None:
        """The state, checked against the request and the output, with an open commit completed."""
        if not is_remote(self.folder.path):
            for leftover in [*Path(self.folder.path).glob(".*.tmp")]:
                leftover.unlink(missing_ok=True)
        if (found := self.folder.load()) is None:
            self._require_fresh_places()
            return None
        state = found[0]
        changed = differences(request.spec, state.origin.spec, FIXED)
        if request.spec.input.person and (
            request.spec.input.ignore_zeros > state.origin.spec.input.ignore_zeros
        ):
            changed.append("input.ignore_zeros")
        if bool(request.spec.outages) != bool(state.origin.spec.outages):
            changed.append("whether there are outages")
        if changed:
            raise BeamDpError(
                f"{', '.join(changed)} changed since this release began, and its one guarantee "
                "and its table rest on that. Change it back, or start a new release, in new "
                "folders, where this one ends. `beam-dp apply` gives other outputs at no cost."
            )
        if not request.private and state.origin.private:
            raise BeamDpError("--insecure-seed cannot apply to a private release. Leave it out.")
        if self.output:
            self._check_output(self.output, state)
        return self.publish(*found)

    def _require_fresh_places(self) -> None:
        output, own = self.output, self.folder
        if own.storage.exists(join(own.path, SIGNAL_FOLDER, signal.MANIFEST)) or (
            output and (output.manifest() or output.has(release.part_name(0)))
        ):
            raise BeamDpError(
                f"{own.path} has no state, yet a release has begun in {(output or own).path}. "
                "Starting over would publish its periods twice. Restore the state, or start a "
                "new release, in new folders, with time.start where this one ends."
            )
        for folder in filter(None, (output, self.signal_copy)):
            folder.require_empty()

    def _check_output(self, output: ReleaseFolder, state: State) -> None:
        manifest, own = output.manifest(), self.folder.path
        if manifest and manifest.get("release_id") != state.origin.release_id:
            raise BeamDpError(
                f"{output.path} holds another release than {own}. Pair the right folders."
            )
        reached = manifest["noised_periods"] if manifest else 0
        if reached > state.next or output.has(release.part_name(state.filed)):
            raise BeamDpError(
                f"{own} is an older copy of the state: the release has gone beyond "
                f"{state.origin.spec.time.label(state.next)}. Restore the latest copy, or start a "
                "new release, in new folders, where this one ends."
            )
        firsts = [release.part_start(name) for name in state.pending if name.startswith("part-")]
        if (manifest["periods"] if manifest else 0) < min(firsts, default=state.filed):
            raise BeamDpError(
                f"{output.path} lacks periods that this state has published. Name the "
                "release's own folder, or rebuild it from the state's signal with `beam-dp apply`."
            )

    def prepare(self, request: Request, state: State | None) -> tuple[Plan, State]:
        """This job's plan, and the state to start from. It writes nothing."""
        spec, model = request.spec, request.model
        if state is None:
            plan, name = (
                design(spec, model=model, mechanism=request.mechanism),
                keys.new_release_id(),
            )
            ledger.require_room(spec, plan.prefilter, self.folder.storage)
            state = continuation.first_state(plan, name, request.new_key(name), request.private)
        else:
            origin = state.origin
            # The digests in the state are of ids as the first run read them.
            if spec.input.person:
                source = dataclasses.replace(
                    spec.input, ignore_zeros=origin.spec.input.ignore_zeros
                )
                spec = dataclasses.replace(spec, input=source)
            last = mechanisms.named(state.mechanism)
            kept = state.mechanism if last.needs_model or not last.plans_exactly else None
            mechanism = request.mechanism or spec.mechanism.type or kept
            plan = design_for_signal(spec, origin.prefilter, origin.mechanism, model, mechanism)
        return plan, continuation.adopt(plan, state, self.folder)

    def charge(self, plan: Plan, state: State, version: str | None) -> str:
        """A new release stores its id first, so that a rerun after a crash is not charged again."""
        saved, storage = version or self.save(state, None), self.folder.storage
        try:
            ledger.charge(state.origin.release_id, plan.spec, plan.prefilter, storage)
        except BeamDpError:
            if version is None:
                storage.remove([join(self.folder.path, FILE)])
            raise
        return saved

    def save(self, state: State, version: str | None) -> str:
        if saved := self.folder.save(state, version):
            return saved
        raise self.taken_over()

    def taken_over(self) -> BeamDpError:
        return BeamDpError(
            f"{self.folder.path}: another run is using this state, so this one stops. Nothing was "
            "lost. Run one job at a time."
        )

    def publish(self, state: State, version: str) -> tuple[State, str]:
        """Puts out what the state has committed. Safe to repeat."""
        if not state.pending:
            return state, version
        self.put_out(state)
        done = dataclasses.replace(state, pending={})
        return done, self.save(done, version)

    def put_out(self, state: State) -> None:
        own = ReleaseFolder(join(self.folder.path, SIGNAL_FOLDER), self.folder.storage)
        for name, data in state.pending.items():
            if name.startswith(SIGNAL_FOLDER):
                for folder in filter(None, (own, self.signal_copy)):
                    if not folder.has(signal.MANIFEST):
                        folder.write(signal.MANIFEST, signal.manifest(state.origin))
                    folder.write_once(name.partition("/")[2], data)
            elif name == release.MANIFEST:
                shown = self.output and self.output.manifest()
                if self.output and (not shown or shown["noised_periods"] < state.next):
                    self.output.write_manifest(data)
            elif name != ANNOUNCEMENT and self.output:
                self.output.write_once(name, data)
        if self.announce:
            parts = [data for name, data in state.pending.items() if name.startswith("part-")]
            for data in [state.pending[ANNOUNCEMENT]] if ANNOUNCEMENT in state.pending else parts:
                self.announce(data)
