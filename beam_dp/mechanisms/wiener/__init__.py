"""The causal Wiener filter: the least linear error, if the model is right."""

from beam_dp.mechanisms.base import Brief, Mechanism, Postfilter
from beam_dp.mechanisms.common.assembly import Filters, assemble
from beam_dp.mechanisms.common.group import Group
from beam_dp.mechanisms.wiener.blocks import independent_blocks
from beam_dp.mechanisms.wiener.postfilter import wiener_stages
from beam_dp.mechanisms.wiener.prefilter import Search
from beam_dp.mechanisms.zero_forcing.postfilter import zero_force
from beam_dp.mechanisms.zero_forcing.prefilter import zero_forcing
from beam_dp.privacy.prefilter import Prefilter


def wiener_groups(brief: Brief, prefilter: Prefilter, bundled: bool = True) -> tuple[Group, ...]:
    model, delay = brief.model, brief.spec.mechanism.delay
    assert model
    # A running total has no stationary error for a Wiener filter to minimise.
    totals = zero_force(sorted(brief.target.cumulative), brief, prefilter)
    blocks = independent_blocks(brief.target, prefilter, model)

    def waiting(lag: int) -> Filters:
        filters = totals.delayed(lag)
        stages, errors = wiener_stages(blocks, prefilter, model, lag)
        return Filters(filters.stages + stages, filters.errors | errors, lag)

    closing = waiting(0) if delay else None
    return assemble(brief, prefilter, waiting(delay), closing, centred=True, bundled=bundled)


class Wiener(Mechanism):
    label = "Wiener"
    needs_model = True

    def prefilter(self, brief: Brief) -> Prefilter:
        assert brief.model
        start, loads = zero_forcing(brief.target, brief.spec.privacy)
        asked = brief.spec.mechanism
        plain = brief.spec.privacy.noise == "laplace"  # for which no filter beats G = I
        if plain or self.must_invert(brief) or asked.prefilter == "zero_forcing":
            return start
        return Search(brief.target, start, loads, brief.model, asked.delay).best(asked.prefilter)

    def must_invert(self, brief: Brief) -> bool:
        """Whether some part of the post-filter has to undo G."""
        return bool(brief.target.cumulative)

    def postfilter(self, brief: Brief, prefilter: Prefilter) -> Postfilter:
        return Postfilter(wiener_groups(brief, prefilter))


MECHANISM = Wiener()
