"""What a log holds, for the operator to see before any privacy is spent. It is not private."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from beam_dp.evaluation.silences import Silences
from beam_dp.jobs.gather import Gatherer
from beam_dp.logs.pieces import Piece
from beam_dp.logs.suspicions import doubts
from beam_dp.plan.design import bounding_prefilter
from beam_dp.spec.clock import format_instant
from beam_dp.spec.types import Spec

_SHOWN = 5
_STRANGERS = 10_000  # distinct unknown sensors to keep track of


def survey(spec: Spec, pieces: Iterable[Piece]) -> dict[str, Any]:
    gatherer, silences, clock = Gatherer(spec), Silences(spec), spec.time
    strangers: Counter[str] = Counter()
    heard = np.zeros(len(spec.sensors) + 1, bool)
    problems: list[str] = []
    span: list[int] = []
    for piece in pieces:
        events = piece.decoded.events
        gatherer.notes.update(piece.decoded.notes)
        gatherer.add(events)
        silences.add(events)
        problems = (problems + piece.problems)[:_SHOWN]
        strangers = Counter(dict((strangers + piece.decoded.strangers()).most_common(_STRANGERS)))
        if len(events.time):
            span = [min([*span, int(events.time.min())]), max([*span, int(events.time.max())])]
            inside = (events.time >= clock.start) & (events.time < (clock.stop or 1 << 62))
            heard[
                events.sensor[inside if events.count is None else inside & (events.count > 0)]
            ] = True
    gathered = gatherer.result()
    cells = gathered.bounded(spec, bounding_prefilter(spec))
    notes = gathered.notes
    busy = np.unique(cells.period)
    edges = np.concatenate([[-1], busy, [] if clock.periods is None else [clock.periods]]).astype(
        int
    )
    lengths = np.diff(edges) - 1
    return {
        "rows": notes["rows"],
        "events": int(cells.count[np.isin(cells.zone, spec.series.by_zone("events"))].sum()),
        "first": format_instant(span[0], clock.timezone) if span else None,
        "last": format_instant(span[1], clock.timezone) if span else None,
        "left_out": {
            key: notes[key]
            for key in (
                "bad_rows",
                "filtered",
                "unknown_sensor",
                "before_range",
                "after_range",
                "in_outage",
                "repeated",
                "over_bounds",
            )
        },
        "doubts": doubts(notes),
        "unknown_sensors": dict(strangers.most_common(100)),
        "silent_sensors": [sensor for sensor, seen in zip(spec.sensors, heard) if not seen],
        "empty_periods": int(lengths.sum()),
        "gaps": [
            {"from": clock.label(edges[i] + 1), "periods": int(lengths[i])}
            for i in np.argsort(-lengths, kind="stable")[:_SHOWN]
            if lengths[i]
        ],
        "outages": silences.found(),
        "bad_rows": problems,
    }
