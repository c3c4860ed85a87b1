"""The three steps as one transform."""

import datetime as dt
import os
from typing import Any

import apache_beam as beam

from beam_dp.errors import BeamDpError
from beam_dp.jobs.durable import DurableRelease
from beam_dp.plan.design import Plan
from beam_dp.transforms.count import CountEvents
from beam_dp.transforms.durable.continue_release import ContinueRelease
from beam_dp.transforms.postfilter import PostFilter
from beam_dp.transforms.privatize import Privatize
from beam_dp.transforms.rows import row_type
from beam_dp.transforms.runtime import display


class PrivateFilter(beam.PTransform):
    """Events to private statistics: `CountEvents | Privatize | PostFilter`.

    The input, bounded or not, comes from `ReadEvents`, or holds `Event`s, or has the columns that
    the spec's `input` names, as schema rows, dicts, JSON text or Arrow tables. The output is schema
    rows of time, output, value and stderr, in the global window.

    Without `state`, each run is a new release, and spends privacy. With it, all runs together are
    one release, and rows come out only after they are committed.

    Args:
        plan: From `design`.
        state: A private folder that the workers can reach, through which runs continue a release.
        until: With `state` and a bounded input: publish the periods that end by this time. With
            no offset it is local to the spec's time zone.
        allow_empty: With `until`: publish even if the input has no rows in those periods.
        times: "text" gives `time` as ISO 8601 text, for sinks that do not know Beam's timestamp.
        secret: A file or a Beam secret reference from which workers derive the release's key.
            Without it they draw a fresh one.
        insecure_seed: For tests. It makes the noise repeatable, and the release not private.
        save_signal: A folder for the private signal, for `beam-dp apply` and `fit --signal`.
        dead_letters: As for `ReadEvents`, for the bad elements of your own stream.
    """

    def __init__(
        self,
        plan: Plan,
        *,
        state: str | os.PathLike[str] | DurableRelease | None = None,
        until: str | dt.date | None = None,
        allow_empty: bool = False,
        times: str = "timestamp",
        secret: str | os.PathLike[str] | None = None,
        insecure_seed: int | None = None,
        save_signal: str | os.PathLike[str] | None = None,
        dead_letters: Any = None,
    ) -> None:
        super().__init__()
        self._count = CountEvents(plan, dead_letters=dead_letters)
        self.privatize = Privatize(
            plan, secret=secret, insecure_seed=insecure_seed, save_signal=save_signal
        )
        self._postfilter = PostFilter(plan, times=times)
        self.with_output_types(row_type(plan.layout, times))
        self._plan, self._seed, self._continue = plan, insecure_seed, None
        if state is not None:
            self._continue = ContinueRelease(
                plan,
                self.privatize.new,
                state=state,
                until=until,
                allow_empty=allow_empty,
                times=times,
                signal_copy=self.privatize.signal_copy,
                dead_letters=dead_letters,
            )
        elif until is not None or allow_empty:
            raise BeamDpError("until and allow_empty are for scheduled runs. Give state too.")

    def display_data(self) -> dict[str, Any]:
        return display.of_plan(self._plan, self._seed) | display.of_outputs(self._plan)

    def expand(self, events: beam.PCollection) -> beam.PCollection:
        if self._continue:
            return events | self._continue
        return events | self._count | self.privatize | self._postfilter
