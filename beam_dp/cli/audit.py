"""`beam-dp audit`."""

import argparse
import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator
from typing import Any

from beam_dp.cli import common
from beam_dp.errors import BeamDpError
from beam_dp.evaluation.audit import CONFIDENCE, Audit, audit
from beam_dp.evaluation.removal import LogAudit, audit_log
from beam_dp.evaluation.removal.people import KINDS
from beam_dp.plan.design import Plan, design
from beam_dp.spec.types import Spec

_ASSUMED = (
    "The log has no input.person, so each of these people was made up to fit your limits. The "
    "limits themselves are assumed, and were not tested: a real person may exceed them."
)


def main(arguments: argparse.Namespace) -> int:
    if not 100 <= arguments.trials <= 10**7:
        raise BeamDpError(f"--trials {arguments.trials} is out of range. Use 100 to 10,000,000.")
    plan = design(
        Spec.from_file(arguments.spec),
        model=common.load_model(arguments),
        mechanism=arguments.mechanism,
    )
    log = None
    if arguments.input:  # first, as a mistake is likeliest here
        storage = common.storage_for(*arguments.input)
        with _ending_tidily():
            log = audit_log(plan, arguments.input, storage, arguments.insecure_seed)
    result = audit(plan, arguments.trials, arguments.insecure_seed)
    passed = result.passed and (log is None or log.passed)
    if arguments.json:
        common.print_json(_as_json(plan, result, log) | {"passed": passed})
    else:
        _print_attacks(plan, result)
        if log:
            _print_removals(plan, log)
        print(
            "Passed: no attack beat the claim."
            if passed
            else "FAILED: an attack beat the claim. Do not publish."
        )
    return 0 if passed else 1


@contextlib.contextmanager
def _ending_tidily() -> Iterator[None]:
    """A scheduler's SIGTERM acts like Ctrl-C, so that the copies of the log are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _as_json(plan: Plan, result: Audit, log: LogAudit | None) -> dict[str, Any]:
    summary = {
        "mechanism": plan.mechanism,
        "epsilon_lower_bound": max(result.lower_bounds.values()),
        "confidence": CONFIDENCE,
        **dataclasses.asdict(result),
    }
    if log:
        summary["log"] = {
            "passed": log.passed,
            "largest_shift": log.largest_shift,
            "limits": "enforced" if plan.spec.input.person else "assumed",
            **dataclasses.asdict(log),
        }
    return summary


def _print_attacks(plan: Plan, result: Audit) -> None:
    print(
        f"Audit of {plan.mechanism}. The claim: epsilon {result.claimed_epsilon:.4g} at "
        f"delta {result.delta:g}."
    )
    rows = [[test, f"{value:.4g}"] for test, value in result.lower_bounds.items()]
    common.print_table([["attack", f"epsilon is at least ({CONFIDENCE:.1%} confidence)"], *rows])


def _print_removals(plan: Plan, log: LogAudit) -> None:
    print()
    common.print_text(
        f"People were taken out of the log's {log.rows:,} rows, one at a time. The shift is how "
        "far that moved the signal, where 1 is as far as the noise covers. These figures are raw "
        "data, for the operator only. Nothing was published or spent."
    )
    rows = [["people", "with the largest shift", "tried", "rows", "shift"]]
    for kind in KINDS:
        if own := [removal for removal in log.removals if removal.kind == kind]:
            worst = max(own, key=lambda removal: (not removal.passed, removal.shift or 0))
            shift = "stopped" if worst.shift is None else _rounded(worst.shift)
            rows.append([kind, worst.who, str(len(own)), f"{worst.rows:,}", shift])
    common.print_table(rows, 2)
    remark = "" if log.largest_shift else " Nobody moved the signal, so that shows little."
    common.print_text(f"The largest shift is {_rounded(log.largest_shift)}.{remark}")
    if stopped := next((removal for removal in log.removals if removal.error), None):
        common.print_text(
            f"One person decides whether the job runs. Without {stopped.who}: {stopped.error}"
        )
    if not plan.spec.input.person:
        common.print_text(_ASSUMED)
    print()


def _rounded(shift: float) -> str:
    """A shift above 1 never shows as 1."""
    return f"{max(shift, 1.001) if shift > 1 else shift:,.3f}"
