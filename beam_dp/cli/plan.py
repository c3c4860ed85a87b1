"""`beam-dp plan`."""

import argparse
import math
from fractions import Fraction
from typing import Any

from beam_dp.cli import common
from beam_dp.errors import BeamDpError, listing
from beam_dp.evaluation import outlook
from beam_dp.mechanisms.common.finish import EVENTS_UNDER_A_MEAN
from beam_dp.plan.design import Plan, design
from beam_dp.privacy import guarantee
from beam_dp.spec import limits
from beam_dp.spec.clock import format_duration, parse_duration
from beam_dp.spec.types import Spec

_SHOWN_OUTPUTS = 30
_BOUNDS = {
    "zero_forcing": "zero-forcing with a pre-filter per zone (Theorem 7)",
    "any_prefilter": "zero-forcing with any pre-filter (Theorem 8)",
    "smoother": "a linear filter that may wait for ever, if the model is right",
}


def _target(text: str) -> tuple[str | None, float]:
    name, _, number = text.rpartition("=")
    try:
        if 0 < float(number) < math.inf:
            return name or None, float(number)
    except ValueError:
        pass
    raise BeamDpError(f"--target-rmse {text}: expected a positive number, as in 2.5 or lobby=2.5.")


def main(arguments: argparse.Namespace) -> None:
    spec, model = Spec.from_file(arguments.spec), common.load_model(arguments)
    if not 1 <= arguments.visits <= limits.VISITS:
        raise BeamDpError(
            f"--visits {arguments.visits} is out of range. Use 1 to {limits.VISITS:,}."
        )
    period = spec.stated_time.period
    every = max(parse_duration(arguments.every, period) / period, Fraction(1))
    target = _target(arguments.target_rmse) if arguments.target_rmse else None
    plan = design(spec, model=model, mechanism=arguments.mechanism)
    plans, used = (
        outlook.all_plans(spec, model, plan),
        set(spec.series.zones_of(plan.prefilter.zones)),
    )
    baseline = plans["input_noise"].rmse if "input_noise" in plans else {}
    figures: dict[str, Any] = {
        "mechanism": plan.mechanism,
        "epsilon": spec.privacy.epsilon,
        "delta": spec.privacy.delta,
        **{key: plan.stated[key] for key in ("noise", "unit", "rho", "epsilon_over")},
        "mse": plan.mse,
        "outputs": {
            n: {"rmse": e, "input_noise_rmse": baseline.get(n)} for n, e in plan.rmse.items()
        },
        "mechanisms": {
            name: {"mse": p.mse, "rmse": p.rmse, "noise": p.prefilter.privacy.noise}
            for name, p in plans.items()
        },
        "mse_bounds": outlook.bounds(spec.with_privacy(noise=plan.stated["noise"]), model),
        "guarantee": plan.stated,
        "frequent_visitor": {
            "visits": arguments.visits,
            "every": format_duration(int(every * period)),
            "epsilon": outlook.epsilon_for_visitor(plan, arguments.visits, every),
        },
        "unused_zones": [zone for number, zone in enumerate(spec.zones) if number not in used],
        "notes": list(plan.notes),
    }
    if other := outlook.other_noise(plan, model):
        figures["other_noise"] = {
            "noise": other.stated["noise"],
            "mse": other.mse,
            "epsilon_over": other.stated["epsilon_over"],
            "frequent_visitor": outlook.epsilon_for_visitor(other, arguments.visits, every),
        }
    if target:
        epsilon = outlook.epsilon_for_error(plan, model, *target)
        figures["target"] = {"output": target[0], "rmse": target[1], "epsilon": epsilon}
    if arguments.json:
        common.print_json(figures)
    else:
        _explain(plan, plans, figures)
    for caution in guarantee.cautions(spec):
        common.LOG.warning(caution)


def _weigh_noises(figures: dict[str, Any]) -> str:
    other = figures["other_noise"]
    own, its = figures["noise"].capitalize(), other["noise"].capitalize()
    if figures["epsilon_over"]:
        who = "someone who is there every day for a year"
        ours, theirs = figures["epsilon_over"]["year"], other["epsilon_over"]["year"]
    else:
        who = "the frequent visitor above"
        ours, theirs = figures["frequent_visitor"]["epsilon"], other["frequent_visitor"]
    verdict = "do better, with" if other["mse"] < figures["mse"] else "give"
    return (
        f"This plan uses {own} noise. With privacy.noise: {other['noise']}, {its} noise would "
        f"{verdict} a total squared error of {other['mse']:.5g} instead of {figures['mse']:.5g}. "
        f"The epsilon of {who} would be {theirs:.3g} instead of {ours:.3g}."
    )


def _explain(plan: Plan, plans: dict[str, Plan], figures: dict[str, Any]) -> None:
    spec, visitor, mechanisms = plan.spec, figures["frequent_visitor"], figures["mechanisms"]
    print(f"Plan for {spec.name}, with the mechanism {plan.mechanism}\n\nWho is protected")
    common.print_text(plan.guarantee)
    common.print_text(
        f"Someone who visits their zones {visitor['visits']} times, {visitor['every']} apart and "
        f"for one period each time, gets epsilon {visitor['epsilon']:.3g} at most. Try others "
        "with --visits and --every."
    )
    print("\nExpected error (root mean square, in the output's own units)")
    order = sorted(mechanisms, key=lambda name: name != plan.mechanism)
    rows = [["output", f"{order[0]} (chosen)", *order[1:]]]
    rows += [
        [n, *(f"{mechanisms[m]['rmse'][n]:.4g}" for m in order)]
        for n in spec.output_names[:_SHOWN_OUTPUTS]
    ]
    common.print_table(
        [*rows, ["total squared error", *(f"{mechanisms[m]['mse']:.5g}" for m in order)]]
    )
    if len(spec.outputs) > _SHOWN_OUTPUTS:
        print(f"  and {len(spec.outputs) - _SHOWN_OUTPUTS:,} more outputs; --json has them all")
    if "input_noise" in plans:
        print(outlook.plain_noise(plans["input_noise"]))
    if spec.input.person:
        print("Dropped events add to these errors. `beam-dp evaluate` and `tune` measure that.")
    if figures["mse_bounds"]:
        print("\nLower bounds on the total squared error")
        common.print_table(
            [[_BOUNDS[name], f"{bound:.5g}"] for name, bound in figures["mse_bounds"].items()]
        )
    remarks = [_weigh_noises(figures)] if "other_noise" in figures else []
    remarks += plan.notes[:_SHOWN_OUTPUTS]
    if any(output.statistic == "mean" for output in spec.outputs):
        remarks.append(
            f"A mean's error is given for {EVENTS_UNDER_A_MEAN} events. With ten times as many, it "
            "is a tenth of that."
        )
    if figures["unused_zones"]:
        remarks.append(
            f"These zones feed no output and cost no privacy: {listing(figures['unused_zones'])}."
        )
    if plan.delay:
        remarks.append(
            f"Each value waits {format_duration(plan.delay * spec.time.period)} for later data."
        )
    if target := figures.get("target"):
        subject = target["output"] or "every output"
        remarks.append(
            f"An error of at most {target['rmse']:g} in {subject} needs epsilon "
            f"{target['epsilon']:.4g}."
        )
    for remark in remarks:
        print()
        common.print_text(remark)
