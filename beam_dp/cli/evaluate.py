"""`beam-dp evaluate`."""

import argparse

from beam_dp.cli import common
from beam_dp.evaluation import report
from beam_dp.evaluation.evaluate import evaluate_pieces
from beam_dp.spec.types import Spec

_SHOWN_OUTPUTS = 20


def main(arguments: argparse.Namespace) -> None:
    spec, model = Spec.from_file(arguments.spec), common.load_model(arguments)
    pieces = common.read_log(spec, arguments.input)
    found = evaluate_pieces(spec, pieces, model, arguments.report, arguments.insecure_seed)
    if arguments.json:
        common.print_json(found.to_dict())
        return
    print("Not private: these figures come from the raw log. Do not publish them.")
    scores, columns = found.comparison.scores(), report.score_columns(spec)
    rows = [["output", "mechanism", *columns.values()]]
    for name in spec.output_names[:_SHOWN_OUTPUTS]:
        rows += [
            [name, mechanism, *report.score_cells(own[name], columns)]
            for mechanism, own in scores.items()
        ]
    common.print_table(rows, 2)
    if len(spec.outputs) > _SHOWN_OUTPUTS:
        print(f"  and {len(spec.outputs) - _SHOWN_OUTPUTS:,} more outputs; --json has them all")
    common.print_text(report.remarks(found.comparison, found.mechanism))
