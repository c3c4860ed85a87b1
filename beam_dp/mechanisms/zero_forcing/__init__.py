"""Zero-forcing: the post-filter undoes the pre-filter, so the values are unbiased."""

from beam_dp.mechanisms.base import Brief, Mechanism, Postfilter
from beam_dp.mechanisms.common.assembly import assemble
from beam_dp.mechanisms.zero_forcing.postfilter import zero_force
from beam_dp.mechanisms.zero_forcing.prefilter import zero_forcing
from beam_dp.mechanisms.zero_forcing.totals import with_totals
from beam_dp.privacy.prefilter import Prefilter


class ZeroForcingMechanism(Mechanism):
    label = "zero-forcing"

    def prefilter(self, brief: Brief) -> Prefilter:
        return with_totals(brief.target, zero_forcing(brief.target, brief.bounds)[0])

    def postfilter(self, brief: Brief, prefilter: Prefilter) -> Postfilter:
        filters = zero_force(range(len(brief.target.expectations)), brief, prefilter)
        return Postfilter(assemble(brief, prefilter, filters))


MECHANISM = ZeroForcingMechanism()
