"""`beam-dp apply`."""

import argparse

from beam_dp.cli import common
from beam_dp.jobs.reuse import apply_to_signal
from beam_dp.spec.types import Spec
from beam_dp.store.release import ReleaseFolder


def main(arguments: argparse.Namespace) -> None:
    spec, storage = (
        Spec.from_file(arguments.spec),
        common.storage_for(arguments.signal, arguments.output),
    )
    output, model = ReleaseFolder(arguments.output, storage), common.load_model(arguments)
    plan, periods = apply_to_signal(
        spec, arguments.signal, storage, output, model, arguments.mechanism
    )
    print(
        f"Wrote {plan.layout.count(0, periods):,} rows to {arguments.output}, with "
        f"{plan.mechanism}, at no privacy cost."
    )
