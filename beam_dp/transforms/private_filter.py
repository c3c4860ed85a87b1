"""The three steps as one transform."""

import os
from typing import Any

import apache_beam as beam

from beam_dp.plan.design import Plan
from beam_dp.transforms.count import CountEvents
from beam_dp.transforms.postfilter import PostFilter
from beam_dp.transforms.privatize import Privatize


class PrivateFilter(beam.PTransform):
    """Events to private statistics: `CountEvents | Privatize | PostFilter`.

    The input, bounded or not, comes from `ReadEvents`, or holds `Event`s, or has the columns that
    the spec's `input` names, as schema rows, dicts, JSON text or Arrow tables. The output is schema
    rows of time, output, value and stderr. Each use is a new release, and spends privacy.

    Args:
        plan: From `design`.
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
        self._postfilter = PostFilter(plan)

    def expand(self, events: Any) -> Any:
        return events | self._count | self.privatize | self._postfilter
