"""The usual way, as a baseline: G = I, and the same noise on every count of the zones in use."""

from beam_dp.mechanisms.base import Brief
from beam_dp.mechanisms.zero_forcing import ZeroForcingMechanism, factor
from beam_dp.privacy.prefilter import Channel, Feed, Prefilter, calibrate


class InputNoise(ZeroForcingMechanism):
    label = "noise on every count"

    def prefilter(self, brief: Brief) -> Prefilter:
        taps = factor.identity(brief.spec.privacy)
        privacy, scale = brief.spec.privacy, brief.spec.scale
        sigmas = {
            z: scale.most if scale and z >= len(brief.spec.zones) else 1.0
            for z in brief.target.columns
        }
        channels = [Channel((Feed((zone,), taps),), sigma) for zone, sigma in sigmas.items()]
        return calibrate(channels, privacy)


MECHANISM = InputNoise()
