"""`beam-dp tune`."""

import argparse
from typing import Any

import yaml

from beam_dp.cli import common
from beam_dp.evaluation.tune import Trial, Tuner
from beam_dp.spec.types import BOUNDS, Spec

_SHOWN = 16
_WORTHWHILE = 0.95


def _figures(tuner: Tuner, trial: Trial) -> dict[str, Any]:
    return {
        "privacy": tuner.to_paste(trial),
        "mse": trial.mse,
        "noise_mse": trial.noise_mse,
        "dropping_mse": trial.dropping_mse,
        "kept": trial.kept,
    }


def _print_section(privacy: dict[str, Any]) -> None:
    print("\n" + yaml.safe_dump({"privacy": privacy}, sort_keys=False))


def main(arguments: argparse.Namespace) -> None:
    spec = Spec.from_file(arguments.spec)
    tuner = Tuner(spec, common.read_log(spec, arguments.public_history, history=True))
    plain, rescaled = tuner.best()
    scaled: dict[str, Any] = {
        "privacy": tuner.to_paste(rescaled, rescaled=True),
        "mse": rescaled.rescaled_mse,
        "kept": rescaled.kept,
    }
    trials = sorted(tuner.trials.values(), key=lambda trial: (trial.kept, trial.mse))
    scales = spec.privacy.expected_kept and rescaled.rescaled_mse < plain.mse
    best = scaled if scales else _figures(tuner, plain)
    if arguments.json:
        more = {"with_expected_kept": scaled, "trials": [_figures(tuner, t) for t in trials]}
        common.print_json(best | {"mechanism": tuner.mechanism} | more)
        return
    keys = ["noise", *(["allowance"] if spec.privacy.allowance else BOUNDS)]
    shown = sorted(trials, key=lambda trial: trial.mse)[:_SHOWN]
    rows = [[*keys, "kept", "from noise", "from dropping", "total", ""]]
    for trial in (trial for trial in trials if trial in shown):
        errors = (f"{mse:,.5g}" for mse in (trial.noise_mse, trial.dropping_mse, trial.mse))
        settings = (str(tuner.to_paste(trial)[key])[:20] for key in keys)
        rows.append([*settings, f"{trial.kept:.1%}", *errors, "best" * (trial is plain)])
    print(f"Total squared error on the public history, with {tuner.mechanism}")
    common.print_table(rows)
    print(f"\nThis has the least error, {best['mse']:,.5g}. Paste it into the spec:")
    _print_section(best["privacy"])
    if not spec.privacy.expected_kept and rescaled.rescaled_mse < _WORTHWHILE * plain.mse:
        common.print_text(
            "Dropping makes the values run low. If the share kept stays as in this history, "
            f"dividing by it brings the error to {rescaled.rescaled_mse:,.5g}:"
        )
        _print_section(scaled["privacy"])
