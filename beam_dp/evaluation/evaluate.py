"""What `beam-dp evaluate` and `beam_dp.evaluate` do. The results are not private."""

import dataclasses
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from beam_dp import files
from beam_dp.evaluation import figures, outlook
from beam_dp.evaluation.compare import Comparison, compare
from beam_dp.evaluation.report import render
from beam_dp.jobs import gather
from beam_dp.jobs.local import load_model, require_spec
from beam_dp.logs.pieces import Piece
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import read_table
from beam_dp.plan.design import design
from beam_dp.privacy.counting import Cells
from beam_dp.spec import limits
from beam_dp.spec.types import Spec
from beam_dp.store.model import Model

_LOG = logging.getLogger("beam_dp")


def evaluate(
    spec: Spec,
    table: Any,
    *,
    model: Model | str | Path | None = None,
    report: str | Path | None = None,
    insecure_seed: int | None = None,
) -> dict[str, Any]:
    """Runs each mechanism on a sample, and measures its error against the true values.

    The result comes from raw data and is not private. Nothing is charged to a ledger.

    Args:
        spec: What would be published. If it has no end, it ends with the sample.
        table: An Arrow table or a DataFrame of events.
        model: A model or its file. With one, the mechanisms that need it are run too.
        report: An HTML file to write, with pictures of the true and the private values.
        insecure_seed: It makes the noise repeatable.

    Returns:
        What `beam-dp evaluate --json` prints. `mechanisms` has the errors by mechanism and output,
        `mechanism` is the one that the spec would use, and `kept` its share of the events.
    """
    pieces = read_table(table, Decoder(require_spec(spec)))
    return evaluate_pieces(spec, pieces, load_model(model), report, insecure_seed).to_dict()


@dataclasses.dataclass(frozen=True)
class Evaluation:
    comparison: Comparison
    mechanism: str  # the one that the spec would use

    def to_dict(self) -> dict[str, Any]:
        plans = self.comparison.plans
        return {
            "private": False,
            "mechanism": self.mechanism,
            "kept": self.comparison.kept[self.mechanism],
            "noise": {name: plan.prefilter.privacy.noise for name, plan in plans.items()},
            "mechanisms": self.comparison.scores(),
        }


def evaluate_pieces(
    spec: Spec,
    pieces: Iterable[Piece],
    model: Model | None,
    report: str | Path | None,
    seed: int | None,
) -> Evaluation:
    if report:
        figures.require_matplotlib()
    gathered = gather.Gatherer(spec).add_pieces(pieces).result()
    spec = _fit_range(spec, gathered.unbounded(spec))
    plan = design(spec, model=model)
    gathered.bounded(spec, plan.prefilter)
    for remark in gather.left_out(gathered.notes):
        _LOG.info(remark)
    plans = outlook.all_plans(spec, model, plan)
    # One allowance keeps other events under each kind of noise, which no plan can foresee.
    plain = plans.get("input_noise", plan)
    has_rival = spec.privacy.allowance and plain is not plan
    if has_rival and (rival := outlook.other_noise(plain, model)):
        comparison = compare(spec, model, plans | {"rival": rival}, gathered, seed)
        comparison = comparison.with_better("input_noise", "rival")
    else:
        comparison = compare(spec, model, plans, gathered, seed)
    if report:
        page = render(comparison, model, plan.mechanism)
        files.write_atomically(Path(report), page.encode(), 0o600)
        _LOG.info("Wrote %s. It holds raw values: keep it private.", report)
    return Evaluation(comparison, plan.mechanism)


def _fit_range(spec: Spec, cells: Cells) -> Spec:
    """An open range ends with the sample. Nothing is published here, so the data may decide."""
    clock = spec.time
    if not len(cells):
        _LOG.warning("No event fell in the range and zones, so the true values are all zero.")
        return spec
    first, stop = int(cells.period.min()), int(cells.period.max()) + 1
    if clock.periods is None and stop <= limits.PERIODS:
        spec = spec.with_range(clock.start, clock.start_of(stop))
    if stop - first < 0.8 * spec.time.require_periods():
        _LOG.warning(
            "The sample covers only %s to %s. The rest of the range counts as empty, which makes "
            "a model look worse than it is: narrow time.start and time.end.",
            clock.label(first),
            clock.label(stop),
        )
    return spec
