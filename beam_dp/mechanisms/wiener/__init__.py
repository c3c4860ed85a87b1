"""The causal Wiener filter: the least linear error, if the model is right."""

import dataclasses

from beam_dp.mechanisms.base import Brief, Mechanism, Postfilter
from beam_dp.mechanisms.common.assembly import Filters, assemble
from beam_dp.mechanisms.common.group import Group
from beam_dp.mechanisms.wiener.blocks import independent_blocks
from beam_dp.mechanisms.wiener.postfilter import WienerFilters, wiener_stages
from beam_dp.mechanisms.wiener.prefilter import Search
from beam_dp.mechanisms.wiener.watch import watch
from beam_dp.mechanisms.zero_forcing.postfilter import zero_force
from beam_dp.mechanisms.zero_forcing.prefilter import zero_forcing
from beam_dp.privacy.prefilter import Prefilter


def wiener_filters(brief: Brief, prefilter: Prefilter, delay: int) -> WienerFilters:
    """The filters of all outputs, and what `watch` needs."""
    assert brief.model
    # A running total has no stationary error for a Wiener filter to minimise.
    exact = zero_force(sorted(brief.target.cumulative), brief, prefilter).delayed(delay)
    blocks = independent_blocks(brief.target, prefilter, brief.model)
    own, probes, noises = wiener_stages(blocks, prefilter, brief.model, delay)
    return Filters(exact.stages + own.stages, exact.errors | own.errors, delay), probes, noises


def wiener_groups(brief: Brief, prefilter: Prefilter, bundled: bool = True) -> tuple[Group, ...]:
    delay = brief.spec.delay
    filters, probes, noises = wiener_filters(brief, prefilter, delay)
    closing = wiener_filters(brief, prefilter, 0)[0] if delay else None
    groups = assemble(brief, prefilter, filters, closing, centred=True, bundled=bundled)
    return tuple(dataclasses.replace(g, refiner=watch(g, g.linear, probes, noises)) for g in groups)


class Wiener(Mechanism):
    label = "Wiener"
    needs_model = True

    def prefilter(self, brief: Brief) -> Prefilter:
        assert brief.model
        start, loads = zero_forcing(brief.target, brief.bounds)
        if not self.may_reshape(brief):
            return start
        asked = brief.spec.mechanism
        return Search(brief.target, start, loads, brief.model, brief.spec.delay).best(
            asked.prefilter
        )

    def may_reshape(self, brief: Brief) -> bool:
        """Whether G may differ from zero-forcing's. For Laplace noise, no filter beats G = I."""
        fixed = brief.bounds.noise == "laplace" or brief.spec.mechanism.prefilter == "zero_forcing"
        return not (fixed or self.must_invert(brief))

    def must_invert(self, brief: Brief) -> bool:
        """Whether some part of the post-filter has to undo G."""
        return bool(brief.target.cumulative)

    def postfilter(self, brief: Brief, prefilter: Prefilter) -> Postfilter:
        return Postfilter(wiener_groups(brief, prefilter))


MECHANISM = Wiener()
