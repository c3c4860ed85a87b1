"""What `beam-dp run` is asked to do, and the one pipeline that does it."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

from beam_dp.errors import BeamDpError
from beam_dp.plan.design import Plan
from beam_dp.spec.types import Spec
from beam_dp.storage.local import is_inside
from beam_dp.store.model import Model
from beam_dp.store.release import ReleaseFolder
from beam_dp.transforms.brokers.addresses import is_broker
from beam_dp.transforms.private_filter import PrivateFilter
from beam_dp.transforms.runtime.storage import STORAGE, absolute
from beam_dp.transforms.sinks.write import WriteRelease
from beam_dp.transforms.sources.read import ReadEvents, require_one_kind


@dataclasses.dataclass(frozen=True)
class Outcome:
    first: int  # the periods that this run published
    stop: int
    private: bool
    mechanism: str
    notes: Counter[str] | None = None  # None if there was nothing to do
    unfinished: Sequence[str] = ()  # files with rows for later runs
    continued: bool = False  # whether an earlier run began the release


@dataclasses.dataclass(frozen=True)
class Job:
    spec: Spec
    inputs: Sequence[str]
    outputs: Sequence[str]
    model: Model | None = None
    mechanism: str | None = None
    state: str | None = None
    until: int | None = None
    allow_empty: bool = False
    secret: str | None = None
    insecure_seed: int | None = None
    save_signal: str | None = None
    dead_letters: str | None = None
    periods_per_file: int = 1
    kafka_config: str | None = None

    @property
    def streaming(self) -> bool:
        return any(map(is_broker, self.inputs))

    @property
    def folder(self) -> ReleaseFolder | None:
        paths = (absolute(output) for output in self.outputs if not is_broker(output))
        return next((ReleaseFolder(path, STORAGE) for path in paths), None)

    def private_filter(self, plan: Plan, **more: Any) -> PrivateFilter:
        secret, seed, signal = self.secret, self.insecure_seed, self.save_signal
        return PrivateFilter(plan, secret=secret, insecure_seed=seed, save_signal=signal, **more)

    def build(self, pipeline: Any, plan: Plan, private: PrivateFilter) -> Any:
        """Every kind of job is this graph. Returns its rows."""
        read = ReadEvents(
            self.inputs,
            plan.spec,
            dead_letters=self.dead_letters,
            kafka_config=self.kafka_config,
            native_reader=not self.state,
        )
        rows = pipeline | read | private
        for number, output in enumerate(self.outputs):
            rows | f"Write{number}" >> WriteRelease(
                output, plan, periods_per_file=self.periods_per_file, kafka_config=self.kafka_config
            )
        return rows

    def __post_init__(self) -> None:
        state, streaming, topics = self.state, self.streaming, sum(map(is_broker, self.outputs))
        places = [*self.inputs, *self.outputs, self.dead_letters or ""]
        faults = {
            "--output takes one folder and one topic at most.": max(
                topics, len(self.outputs) - topics
            )
            > 1,
            "Over files, --state and --until go together. Give both.": not streaming
            and bool(state) != (self.until is not None),
            "--until is for files; a stream runs until time.end. Leave it out.": streaming
            and self.until is not None,
            "--allow-empty is for runs with --state and --until. Leave it out.": self.allow_empty
            and self.until is None,
            "--state needs an --output folder, which shows what has been published.": state
            and not (streaming or self.folder),
            "--dead-letters is for streams. For files, use input.on_bad_rows.": self.dead_letters
            and not streaming,
            "Give --secret or --insecure-seed, not both.": self.secret
            and self.insecure_seed is not None,
            "--periods-per-file must be 1 or more.": self.periods_per_file < 1,
            "--kafka-config needs a kafka:// address. Leave it out.": self.kafka_config
            and not any(place.startswith("kafka://") for place in places),
            "A topic is named twice. Events, rows and dead letters each need their own.": len(
                {*filter(is_broker, places)}
            )
            < sum(map(is_broker, places)),
        }
        for message, applies in faults.items():
            if applies:
                raise BeamDpError(message)
        require_one_kind(self.inputs)
        for flag in ("dead_letters", "secret", "save_signal", "kafka_config"):
            path = getattr(self, flag)
            if path and any(is_inside(path, output) for output in self.outputs):
                raise BeamDpError(
                    f"--{flag.replace('_', '-')} is inside --output, which holds the release "
                    "alone. Move it."
                )
