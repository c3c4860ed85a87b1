"""Counts a log in one process."""

import dataclasses
from collections import Counter
from collections.abc import Iterable

import numpy as np

from beam_dp.logs.pieces import Piece, stop_at_bad_rows
from beam_dp.logs.suspicions import Suspicions
from beam_dp.privacy import bounding
from beam_dp.privacy.counting import Cells, EventBatch, Locator, Tally, merge_cells
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.privacy.sorting import joined
from beam_dp.spec.clock import HOUR
from beam_dp.spec.types import Spec

_SENSOR_SKEW = HOUR  # how far the clock of a stream's sensor may run ahead


@dataclasses.dataclass(repr=False)
class Gathered:
    """Counts, rows that still have to be bounded, and numbers for the operator. Private."""

    cells: Cells
    rows: np.ndarray
    notes: Counter[str]

    def bounded(self, spec: Spec, prefilter: Prefilter | None = None) -> Cells:
        """The final counts, for a pre-filter. Only an allowance needs one."""
        bounds = bounding.BoundContributions(spec, prefilter)
        _, kept = bounds.step(bounds.initial_state(), self.rows, self.notes)
        return merge_cells([self.cells, kept]) if len(kept) else self.cells

    def unbounded(self, spec: Spec) -> Cells:
        """The counts with nobody's events dropped. The notes stay as they are."""
        nobody = dataclasses.replace(spec, input=dataclasses.replace(spec.input, person=None))
        return dataclasses.replace(self, notes=Counter()).bounded(nobody)


class Gatherer:
    """Collects the events from the instant `first` up to `stop`; by default, the spec's range."""

    def __init__(self, spec: Spec, first: int | None = None, stop: int | None = None) -> None:
        self._spec, self._locator = spec, Locator(spec, first, stop)
        self._tally, self._suspicions = Tally(), Suspicions(spec)
        self._rows: list[np.ndarray] = []
        self.notes: Counter[str] = Counter()

    def add(self, batch: EventBatch) -> None:
        batch = self._locator.select(batch, self.notes)
        self._suspicions.add(batch)
        if batch.token is not None or bounding.needs_bounding(self._spec):
            self._rows.append(bounding.to_rows(batch, self._locator, self._spec, merge=True))
        else:
            self._tally.add(self._locator.cells(batch))

    def add_pieces(self, pieces: Iterable[Piece]) -> "Gatherer":
        for piece in pieces:
            stop_at_bad_rows(piece, self._spec)
            self.notes.update(piece.decoded.notes)
            self.add(piece.decoded.events)
        return self

    def take_rows(self, beyond: int = 0) -> np.ndarray:
        """The rows that have come since they were last taken, once there are so many."""
        if sum(map(len, self._rows)) <= beyond:
            return np.zeros(0, bounding.ROW)
        rows, self._rows = self._rows, []
        return joined(rows, bounding.ROW)

    def take_cells(self, beyond: int) -> Cells | None:
        """The counts that have come since they were last taken, once they fill so many cells."""
        if len(self._tally) <= beyond:
            return None
        tally, self._tally = self._tally, Tally()
        return tally.total()

    def result(self) -> Gathered:
        self.notes.update(self._suspicions.notes())
        return Gathered(self._tally.total(), self.take_rows(), self.notes)


def is_from_the_future(batch: EventBatch, arrived_by: np.ndarray | int) -> np.ndarray:
    """A stream drops such events, as it would hold them for as long as their date says."""
    return batch.time > arrived_by + _SENSOR_SKEW


def stream_rows(
    batch: EventBatch, locator: Locator, spec: Spec, notes: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that a stream holds for some events, and which of the events they are."""
    locator.select(batch, notes)
    kept = locator.keeps(batch)
    if batch.count is not None:
        kept &= batch.count > 0
    return bounding.to_rows(batch.take(kept), locator, spec), kept


_REMARKS = {
    "bad_rows": "bad rows",
    "filtered": "rows did not match input.where",
    "unknown_sensor": "events came from sensors in no zone",
    "before_range": "events were before the range",
    "already_published": "events were before this run's periods, in time already published",
    "after_range": "events were after the range",
    "in_outage": "rows fell in an outage of their sensor",
    "late": "events came too late",
    "future": "events were dated in the future",
    "repeated": "events were repeats",
    "over_bounds": "events exceeded a person's bounds",
}
NO_EVENTS = (
    "No event fell in the range and zones, so the release is pure noise. `beam-dp check` shows "
    "what the input holds."
)


def left_out(notes: Counter[str]) -> list[str]:
    """What the operator should know. It is raw private data, and belongs in no release."""
    return [f"Left out: {notes[key]:,} {remark}." for key, remark in _REMARKS.items() if notes[key]]
