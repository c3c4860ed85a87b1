"""`beam-dp tune`."""

import argparse
from typing import Any

import yaml

from beam_dp.cli import common
from beam_dp.evaluation.tune import tune_pieces
from beam_dp.spec.types import BOUNDS, Spec

_SHOWN = 16
_WORTHWHILE = 0.95


def _print_section(privacy: dict[str, Any]) -> None:
    print("\n" + yaml.safe_dump({"privacy": privacy}, sort_keys=False))


def _print_trials(best: dict[str, Any], keys: list[str]) -> None:
    trials = best["trials"]
    # Of trials with the same error, the one that is offered comes first.
    shown = sorted(trials, key=lambda t: (t["mse"], t["privacy"] != best["privacy"]))[:_SHOWN]
    rows = [[*keys, "kept", "from noise", "from dropping", "total", ""]]
    for trial in (trial for trial in trials if trial in shown):
        errors = (f"{trial[key]:,.5g}" for key in ("noise_mse", "dropping_mse", "mse"))
        settings = (str(trial["privacy"][key])[:20] for key in keys)
        rows.append([*settings, f"{trial['kept']:.1%}", *errors, "best" * (trial is shown[0])])
    common.print_table(rows)


def main(arguments: argparse.Namespace) -> None:
    spec = Spec.from_file(arguments.spec)
    best = tune_pieces(spec, common.read_log(spec, arguments.public_history, history=True))
    if arguments.json:
        common.print_json(best)
        return
    print(f"Total squared error on the public history, with {best['mechanism']}")
    _print_trials(best, ["noise", *(["allowance"] if spec.privacy.allowance else BOUNDS)])
    print(f"\nThis has the least error, {best['mse']:,.5g}. Paste it into the spec:")
    _print_section(best["privacy"])
    scaled = best["with_expected_kept"]
    if not spec.privacy.expected_kept and scaled["mse"] < _WORTHWHILE * best["mse"]:
        common.print_text(
            "Dropping makes the values run low. If the share kept stays as in this history, "
            f"dividing by it brings the error to {scaled['mse']:,.5g}:"
        )
        _print_section(scaled["privacy"])
