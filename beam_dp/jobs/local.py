"""The Beam-free functions of the public API."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from beam_dp.errors import BeamDpError
from beam_dp.jobs import engine
from beam_dp.jobs.gather import NO_EVENTS, Gathered, Gatherer, left_out
from beam_dp.jobs.new_release import NewRelease
from beam_dp.logs.pieces import Piece
from beam_dp.logs.rows import Decoder
from beam_dp.logs.suspicions import doubts
from beam_dp.logs.tables import read_table
from beam_dp.plan.design import Plan, bounding_prefilter, require_plan
from beam_dp.privacy import keys
from beam_dp.spec import limits
from beam_dp.spec.types import Spec
from beam_dp.storage.local import Storage
from beam_dp.store.model import Model

_LOG = logging.getLogger("beam_dp")
_HISTORY_CELLS = 1 << 27


def release(plan: Plan, table: Any, *, insecure_seed: int | None = None) -> Any:
    """The batch job without Beam. Each call draws fresh noise, and so spends privacy again.

    Args:
        plan: From `design`.
        table: The events, with the columns that the spec's `input` names.
        insecure_seed: For tests. It makes the noise repeatable, and the result not private.

    Returns:
        The columns time, output, value and stderr: as a pandas DataFrame for a DataFrame, and
        otherwise as an Arrow table.
    """
    spec = require_plan(plan).spec
    periods = spec.time.require_periods()
    gathered = Gatherer(spec).add_pieces(read_table(table, Decoder(spec))).result()
    cells = gathered.bounded(spec, plan.prefilter)
    for remark in left_out(gathered.notes):
        _LOG.log(logging.WARNING if "bad rows" in remark else logging.INFO, remark)
    for doubt in doubts(gathered.notes):
        _LOG.warning(doubt)
    if not plan.private:
        _LOG.warning(plan.guarantee)
    if not gathered.notes["events"]:
        _LOG.warning(NO_EVENTS)
    new, release_id = NewRelease.of(plan, Storage(), None, insecure_seed), keys.new_release_id()
    new.charge(release_id)
    _, signal = engine.privatize(plan, cells, periods, new.key(release_id))
    _, estimates = engine.postfilter(plan, signal)
    if estimates.misfits:
        _LOG.warning(engine.MISFIT)
    result = engine.to_table(plan, estimates)
    return result.to_pandas() if hasattr(table, "iloc") else result


def fit(spec: Spec, public_history: Any) -> Model:
    """Learns a model from events that you declare public. It adds no noise.

    Args:
        spec: Gives the zones, the period and the columns. Its range must not overlap the history.
        public_history: An Arrow table or a DataFrame of events.
    """
    return fit_pieces(spec, read_table(public_history, Decoder(require_spec(spec), history=True)))


def require_spec(spec: object) -> Spec:
    if not isinstance(spec, Spec):
        raise BeamDpError(
            f"Expected a Spec, not a {type(spec).__name__}. Make one with Spec.from_file or "
            "Spec.from_dict."
        )
    return spec


def load_model(model: Model | str | Path | None) -> Model | None:
    return Model.from_file(model) if isinstance(model, str | Path) else model


def gather_history(spec: Spec, pieces: Iterable[Piece]) -> tuple[Gathered, int, int]:
    """The events of any time, and the periods from which and up to which they run."""
    gathered = Gatherer(spec, -(1 << 62), 1 << 62).add_pieces(pieces).result()
    for remark in left_out(gathered.notes):
        _LOG.info(remark)
    periods = np.concatenate([gathered.cells.period, gathered.rows["period"]])
    if not len(periods):
        raise BeamDpError(
            "The public history has no event in any zone. `beam-dp check` shows what it holds."
        )
    first, stop = int(periods.min()), int(periods.max()) + 1
    if stop - first > min(limits.PERIODS, _HISTORY_CELLS // len(spec.zones)):
        raise BeamDpError(
            f"The public history runs from {spec.time.label(first)} to {spec.time.label(stop)}, "
            "which is too long. Remove rows with stray dates, or give less of it."
        )
    return gathered, first, stop


def fit_pieces(spec: Spec, pieces: Iterable[Piece]) -> Model:
    from beam_dp.models.fit import fit_counts  # slow to import

    gathered, first, stop = gather_history(spec, pieces)
    # Bounds over a whole release would cut another share of a history of another length.
    if spec.privacy.unit == "release":
        cells = gathered.unbounded(spec)
    else:
        cells = gathered.bounded(spec, bounding_prefilter(spec))
    counts = cells.dense(range(len(spec.zones)), first, stop - first)
    for zone in np.array(list(spec.zones))[~counts.any(axis=1)]:
        _LOG.warning("The zone '%s' has no events in the history: the model expects none.", zone)
    return Model(**vars(fit_counts(spec, counts, spec.time.start_of(first))))
