"""Decision feedback: Wiener's filter, and a correction from knowing what a count can be."""

from beam_dp.errors import BeamDpError, listing
from beam_dp.mechanisms.base import Brief, Postfilter
from beam_dp.mechanisms.decision_feedback.choice import add_feedback
from beam_dp.mechanisms.wiener import Wiener, blocks, wiener_groups
from beam_dp.privacy.prefilter import Prefilter

_MOST_LOOPS, _MOST_CHANNELS = 64, 64


class DecisionFeedback(Wiener):
    label = "decision feedback"

    def must_invert(self, brief: Brief) -> bool:
        return super().must_invert(brief) or brief.spec.mechanism.forward == "zero_forcing"

    def postfilter(self, brief: Brief, prefilter: Prefilter) -> Postfilter:
        model, linear = brief.model, wiener_groups(brief, prefilter, bundled=False)
        assert model
        if len(linear) > _MOST_LOOPS or any(len(g.channels) > _MOST_CHANNELS for g in linear):
            raise BeamDpError(
                f"decision_feedback handles {_MOST_LOOPS} sets of {_MOST_CHANNELS} linked zones at "
                "most. Use the wiener mechanism."
            )
        homes, groups, notes = blocks.groups_by_zone(model), [], []
        for group in linear:
            choice = "no decisions, because of a total, a sum or a mean"
            if not brief.target.cumulative & set(group.outputs):
                channels = list(group.channels)
                block = blocks.make_block(channels, brief.target, prefilter, model, homes)
                group, choice = add_feedback(group, block, prefilter, model, brief.spec)
            notes.append(f"Decision feedback for {listing(group.names, 4)}: {choice}.")
            groups.append(group)
        return Postfilter(tuple(groups), tuple(notes))


MECHANISM = DecisionFeedback()
