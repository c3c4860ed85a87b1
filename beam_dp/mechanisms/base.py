"""What a mechanism is."""

import abc
import dataclasses

from beam_dp.errors import BeamDpError
from beam_dp.mechanisms.common.group import Group
from beam_dp.mechanisms.common.target import Target
from beam_dp.models.model import CountModel
from beam_dp.privacy.bounds import Bounds
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.types import Spec


@dataclasses.dataclass(frozen=True)
class Brief:
    """All that a design may look at. It is public."""

    spec: Spec
    target: Target
    model: CountModel | None
    bounds: Bounds  # when a pre-filter is asked for, its `noise` is no longer `auto`


@dataclasses.dataclass(frozen=True)
class Postfilter:
    groups: tuple[Group, ...]
    notes: tuple[str, ...] = ()  # sentences on what was chosen


class Mechanism(abc.ABC):
    """A mechanism cannot weaken the guarantee: `Prefilter` refuses too little noise."""

    label: str  # in reports
    needs_model = False
    forecasts_alone = False  # whether it gives forecasts with no model
    plans_exactly = True  # or else its planned error is only a ceiling
    measures_zones = True  # each channel is one zone or pool, so the signal serves other outputs

    @abc.abstractmethod
    def prefilter(self, brief: Brief) -> Prefilter:
        """G and its noise."""

    @abc.abstractmethod
    def postfilter(self, brief: Brief, prefilter: Prefilter) -> Postfilter:
        """H for a pre-filter, which may be another mechanism's."""

    def check_signal(self, brief: Brief, prefilter: Prefilter) -> None:
        """Refuses outputs that a signal which this mechanism made earlier cannot give."""
        columns, zones = brief.target.columns, list(brief.spec.zones)
        names = [zones[row.zone] for row in brief.spec.series.rows]
        if missing := columns.keys() - set(prefilter.zones):
            raise BeamDpError(
                f"The zone '{names[min(missing)]}' fed no output when this signal was made, so it "
                "was never measured. Leave it out of the outputs, or start a new release."
            )
        for pool in prefilter.pools.values():
            if any(columns.get(zone) != columns.get(pool[0]) for zone in pool):
                raise BeamDpError(
                    f"The zone '{names[pool[0]]}' was pooled with others before the noise, so "
                    "outputs must treat them all alike. Do so, or start a new release."
                )
