"""`beam-dp fit`."""

import argparse

from beam_dp.cli import common
from beam_dp.jobs.local import fit_pieces
from beam_dp.jobs.reuse import fit_to_signal
from beam_dp.spec.clock import format_instant
from beam_dp.spec.types import Spec


def main(arguments: argparse.Namespace) -> None:
    spec = Spec.from_file(arguments.spec)
    if arguments.signal:
        model = fit_to_signal(spec, arguments.signal, common.storage_for(arguments.signal))
    else:
        model = fit_pieces(spec, common.read_log(spec, arguments.public_history, history=True))
    model.to_file(arguments.output)
    basis = "the released signal, at no privacy cost"
    if model.history:
        first, last = (format_instant(time, spec.time.timezone) for time in model.history)
        basis = (
            f"the history from {first} to {last}. The model has no noise: it reveals that history"
        )
    common.print_text(
        f"Wrote {arguments.output}: a model of {len(model.zones):,} zones, fitted on {basis}."
    )
