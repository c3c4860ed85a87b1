"""How much of each channel's signal is missing because of outages."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from beam_dp import spectra
from beam_dp.mechanisms.common import fir
from beam_dp.mechanisms.common.group import Group
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.outages import Outages


@dataclasses.dataclass(frozen=True, eq=False)
class Gaps:
    outages: Outages
    zones: list[int]
    places: list[int]  # the zone of each of the series in `zones`
    stages: Sequence[fir.Stage]

    @staticmethod
    def of(group: Group, prefilter: Prefilter, outages: Outages) -> "Gaps":
        stages = []
        for channel in group.channels:
            (feed,) = prefilter.channels[channel].feeds
            taps = spectra.trim(feed.taps / max(feed.taps.sum(), np.abs(feed.taps).max()), 0.01)
            shares = [1 / len(feed.zones)] * len(feed.zones)
            stages.append(
                fir.weighted_stage(channel, feed.zones, shares, fir.Kernel(taps[None, None]))
            )
        series = sorted({zone for stage in stages for zone in stage.inputs[0][0]})
        return Gaps(outages, series, prefilter.privacy.series.zones_of(series), stages)

    def lost(self, group: Group, stop: int, periods: int) -> np.ndarray:
        """Channels × the periods before `stop`."""
        first = max(stop - periods - fir.memory(self.stages), 0)
        lost = 1 - self.outages.in_periods(self.places, group.clock, first, stop - first)
        return fir.run_stages(self.stages, lost, self.zones, group.channels, periods)
