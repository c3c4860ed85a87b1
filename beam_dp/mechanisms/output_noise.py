"""A baseline: G = F, with one channel per output and the same noise on all (Theorem 1)."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from beam_dp.errors import BeamDpError
from beam_dp.mechanisms.base import Brief, Mechanism, Postfilter
from beam_dp.mechanisms.common.assembly import Filters, assemble
from beam_dp.mechanisms.common.finish import Uncertainty, summed_up
from beam_dp.mechanisms.common.fir import Kernel, weighted_stage
from beam_dp.mechanisms.common.target import Entry, Target
from beam_dp.privacy.prefilter import Channel, Feed, Prefilter, calibrate, gain
from beam_dp.spec import limits

# No post-filter undoes the rounding of these taps, so it must leave no visible bias.
_TAP_NORM = 2.0**24
_COARSEST = 2.0**-8  # of that


def _scales(target: Target) -> list[float]:
    """What F may be multiplied by before its taps are rounded. New signals take the first.

    Where many zones share a channel, finer taps would leave no room for the largest counts.
    """
    entries = {entry for column in target.columns.values() for entry in column.values()}
    fine = _TAP_NORM / max(abs(w) * float(np.linalg.norm(s.response())) for w, s in entries)
    room = (1 << 62) / limits.COUNT / gain(_channels(target, fine))
    if room >= 1:
        return [fine]
    # The largest tap becomes a whole number, which keeps plain sums exact.
    peak = max(abs(w) * float(np.abs(s.response()).max()) for w, s in entries)
    return [math.floor(peak * fine * max(0.9 * room, _COARSEST)) / peak, fine]


def _channels(target: Target, scale: float) -> list[Channel]:
    taps = functools.cache(lambda w, shape: np.rint(w * scale * shape.response()).astype(np.int64))
    rows: list[dict[Entry, list[int]]] = [{} for _ in target.expectations]
    for zone, column in target.columns.items():
        for output, entry in column.items():
            rows[output].setdefault(entry, []).append(zone)
    return [
        Channel(tuple(Feed(tuple(zones), taps(*entry)) for entry, zones in row.items()), 1.0)
        for row in rows
    ]


def _scale_of(prefilter: Prefilter, target: Target) -> float:
    """The scale at which this pre-filter is F."""

    def shape(channels: Sequence[Channel]) -> list[object]:
        return [[(feed.zones, feed.taps.tobytes()) for feed in c.feeds] for c in channels]

    for scale in _scales(target):
        if shape(_channels(target, scale)) == shape(prefilter.channels):
            return scale
    raise BeamDpError(
        "An output_noise signal holds its own outputs and nothing else, so neither they "
        "nor the mechanism can change. Restore them, or start a new release."
    )


class OutputNoise(Mechanism):
    label = "noise on the outputs"
    measures_zones = False

    def prefilter(self, brief: Brief) -> Prefilter:
        if any(output.statistic != "count" for output in brief.spec.outputs):
            raise BeamDpError(
                "output_noise publishes counts only. For sums and means, use zfe or adaptive."
            )
        return calibrate(_channels(brief.target, _scales(brief.target)[0]), brief.bounds)

    def postfilter(self, brief: Brief, prefilter: Prefilter) -> Postfilter:
        identity, scale = Kernel(np.ones((1, 1, 1))), _scale_of(prefilter, brief.target)
        filters = Filters()
        for output, channel in enumerate(prefilter.channels):
            sigma = channel.sigma / scale
            filters.stages.append(weighted_stage(output, [output], [sigma], identity))
            filters.errors[output] = Uncertainty(np.array([sigma**2]))
            if intervals := brief.target.intervals.get(output):
                filters.errors[output] = summed_up(
                    [(np.ones(1), np.ones(1), sigma**2)], intervals, brief.target.clock
                )
        return Postfilter(assemble(brief, prefilter, filters))

    def check_signal(self, brief: Brief, prefilter: Prefilter) -> None:
        _scale_of(prefilter, brief.target)


MECHANISM = OutputNoise()
