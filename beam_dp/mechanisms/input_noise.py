"""The usual way, as a baseline: G = I, and the same noise on every count of the zones in use."""

from beam_dp.mechanisms.base import Brief
from beam_dp.mechanisms.zero_forcing import ZeroForcingMechanism, factor
from beam_dp.privacy.prefilter import Channel, Feed, Prefilter, calibrate


class InputNoise(ZeroForcingMechanism):
    label = "noise on every count"

    def prefilter(self, brief: Brief) -> Prefilter:
        taps, series = factor.identity(brief.bounds), brief.bounds.series
        channels = [Channel((Feed((n,), taps),), series[n].per_event) for n in brief.target.columns]
        return calibrate(channels, brief.bounds)


MECHANISM = InputNoise()
