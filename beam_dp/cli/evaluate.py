"""`beam-dp evaluate`."""

import argparse
from pathlib import Path

from beam_dp import files
from beam_dp.cli import common
from beam_dp.design.plan import design
from beam_dp.evaluation import figures, outlook, report
from beam_dp.evaluation.compare import compare
from beam_dp.jobs import gather
from beam_dp.spec.types import Spec

_SHOWN_OUTPUTS = 20


def main(arguments: argparse.Namespace) -> None:
    spec, model = Spec.from_file(arguments.spec), common.load_model(arguments)
    spec.time.require_periods()
    if arguments.report:
        figures.require_matplotlib()
    plan = design(spec, model=model)
    gathered = gather.Gatherer(spec).add_pieces(common.read_log(spec, arguments.input)).result()
    _, cells = gathered.screened(spec)
    for remark in gather.left_out(gathered.notes):
        common.LOG.info(remark)
    if not len(cells):
        common.LOG.warning("No event fell in the range and zones, so the true values are all zero.")
    comparison = compare(
        spec, model, outlook.all_plans(spec, model, plan), cells, arguments.insecure_seed
    )
    scores = comparison.scores()
    if arguments.json:
        common.print_json({"private": False, "mechanism": plan.mechanism, "mechanisms": scores})
    else:
        print("Not private: these figures come from the raw log. Do not publish them.")
        rows = [["output", "mechanism", "predicted RMSE", "measured RMSE", "in 95% band"]]
        for name in spec.output_names[:_SHOWN_OUTPUTS]:
            rows += [
                [name, mechanism, *report.score_cells(own[name])]
                for mechanism, own in scores.items()
            ]
        common.print_table(rows, 2)
        if len(spec.outputs) > _SHOWN_OUTPUTS:
            print(f"  and {len(spec.outputs) - _SHOWN_OUTPUTS:,} more outputs; --json has them all")
    if arguments.report:
        files.write_atomically(
            Path(arguments.report), report.render(comparison, model, plan.mechanism).encode(), 0o600
        )
        common.LOG.info("Wrote %s. It holds raw values: keep it private.", arguments.report)
