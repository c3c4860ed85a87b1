"""What one person can do to the series that are measured. Every sensitivity starts from this.

A spec states its limits in events, zones and its own periods. Here they are restated for each
series, and for the periods in which the series are measured.
"""

import dataclasses

from beam_dp.spec.series import SeriesTable
from beam_dp.spec.types import Privacy, Spec


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bounds(Privacy):
    """`events_per_visit` has an entry for each series: the most that a visit changes it."""

    series: SeriesTable = dataclasses.field(repr=False)
    displaced: bool = False  # an event can move two counts: see `sensitivity.displaced_bound`


def bounds_of(spec: Spec) -> Bounds:
    """If f visits fit into a measured period, the change is a mix of changes by ⌈visits/f⌉ visits
    with f times the events each. A norm is convex, so the bound for those holds.

    With `cumulative` or `changes`, an event counts at a later row, so all visits may meet there.
    """
    privacy, is_sequence, together = spec.privacy, spec.input.is_sequence, 1
    if is_sequence:
        together = privacy.visits_per_zone
    elif spec.finer:
        fitting = -(-spec.finer.most_within(spec.time) // privacy.min_gap)
        together = min(privacy.visits_per_zone, fitting)
    stated = Bounds(**vars(privacy), series=spec.series, displaced=is_sequence)
    return dataclasses.replace(
        stated,
        events_per_visit=tuple(
            privacy.events_per_visit[row.zone] * together * row.per_event
            for row in spec.series.rows
        ),
        visits_per_zone=-(-privacy.visits_per_zone // together),
        min_gap=1 if spec.finer or is_sequence else privacy.min_gap,
    )
