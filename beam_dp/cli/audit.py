"""`beam-dp audit`."""

import argparse
import dataclasses

from beam_dp.cli import common
from beam_dp.errors import BeamDpError
from beam_dp.evaluation.audit import CONFIDENCE, audit
from beam_dp.plan.design import design
from beam_dp.spec.types import Spec


def main(arguments: argparse.Namespace) -> int:
    if not 100 <= arguments.trials <= 10**7:
        raise BeamDpError(f"--trials {arguments.trials} is out of range. Use 100 to 10,000,000.")
    plan = design(
        Spec.from_file(arguments.spec),
        model=common.load_model(arguments),
        mechanism=arguments.mechanism,
    )
    result = audit(plan, arguments.trials, arguments.insecure_seed)
    bound = max(result.lower_bounds.values())
    if arguments.json:
        summary = {
            "mechanism": plan.mechanism,
            "epsilon_lower_bound": bound,
            "confidence": CONFIDENCE,
        }
        common.print_json(summary | dataclasses.asdict(result))
    else:
        print(
            f"Audit of {plan.mechanism}. The claim: epsilon {result.claimed_epsilon:.4g} at "
            f"delta {result.delta:g}."
        )
        rows = [[test, f"{value:.4g}"] for test, value in result.lower_bounds.items()]
        common.print_table(
            [["attack", f"epsilon is at least ({CONFIDENCE:.1%} confidence)"], *rows]
        )
        print(
            "Passed: no attack beat the claim."
            if result.passed
            else "FAILED: an attack beat the claim. Do not publish."
        )
    return 0 if result.passed else 1
