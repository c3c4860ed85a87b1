"""Measured errors on the real logs, the simulated building and the reference sources."""

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np

import beam_dp
from beam_dp.evaluation import outlook
from beam_dp.evaluation.compare import MODEL_ONLY, compare
from beam_dp.jobs.gather import Gathered
from beam_dp.privacy.bounding import ROW
from beam_dp.privacy.counting import sum_cells
from benchmarks.workloads import Workloads
from testbed import real_logs, reference, sources, specs

_SEEDS = range(5)

Case = tuple[str, beam_dp.Spec, beam_dp.Model, np.ndarray]


def _cases() -> Iterator[Case]:
    names = {"muenster": "Münster", "citibike": "Citi Bike", "casas": "CASAS"}
    for name, label in {
        **(names if real_logs.SHARED.exists() else {}),
        "building": "Building",
    }.items():
        spec, model, counts = real_logs.accuracy_case(name)
        assert model
        yield label, spec, model, counts
        if name in ("muenster", "building"):
            yield f"{label}, traffic doubled", spec, model, 2 * counts
            yield (
                f"{label}, a quarter of it",
                spec,
                model,
                np.random.default_rng(0).binomial(counts, 0.25),
            )


def _gathered(counts: np.ndarray) -> Gathered:
    zone, period = np.nonzero(counts)
    return Gathered(sum_cells(zone, period, counts[zone, period]), np.zeros(0, ROW), Counter())


def _plans(spec: beam_dp.Spec, model: beam_dp.Model | None) -> dict[str, beam_dp.Plan]:
    return {
        "Noise on every count": beam_dp.design(
            spec.with_privacy(noise="auto"), mechanism="input_noise"
        ),
        "Zero-forcing": beam_dp.design(spec),
        "Adaptive": beam_dp.design(spec, mechanism="adaptive"),
        "Adaptive, with a model": beam_dp.design(spec, model=model, mechanism="adaptive"),
        "Wiener": beam_dp.design(spec, model=model),
        "Decision feedback": beam_dp.design(spec, model=model, mechanism="decision_feedback"),
    }


def logs(_: Workloads) -> None:
    """The squared error of each mechanism, and the least and most coverage of its outputs."""
    for number, (label, spec, model, counts) in enumerate(_cases()):
        plans = _plans(spec, model)
        if not number:
            print(f"\n| Log | {' | '.join(plans)} | Model alone |")
        runs = [compare(spec, model, plans, _gathered(counts), seed).scores() for seed in _SEEDS]

        def column(mechanism: str, key: str, runs: list = runs) -> np.ndarray:
            return np.array([[score[key] for score in run[mechanism].values()] for run in runs])

        errors = (
            (column(m, "measured_rmse") ** 2).mean(axis=0).sum() for m in (*plans, MODEL_ONLY)
        )
        covered = (column(m, "coverage").mean(axis=0) for m in plans)
        print(f"| {label} | {' | '.join(f'{error:,.0f}' for error in errors)} |")
        print(
            f"| coverage | {' | '.join(f'{c.min():.1%} to {c.max():.1%}' for c in covered)} |",
            flush=True,
        )


def unusual_event(_: Workloads) -> None:
    """How much of a crowd shows in the 3-hour sum. It arrives in one zone within one hour."""
    if not real_logs.SHARED.exists():
        return
    spec, model, counts = real_logs.accuracy_case("citibike")
    plans, first = _plans(spec, model), 20 * 96 + 14 * 4  # 21 July, 14:00
    print(f"\n| Extra trips | {' | '.join(plans)} |")
    for each in (5, 25, 100):
        crowded = counts.copy()
        crowded[0, first : first + 4] += each
        shown = np.zeros(len(plans))
        for seed, (sign, own) in itertools.product(range(20), ((1, crowded), (-1, counts))):
            found = compare(spec, model, plans, _gathered(own), seed).estimates.values()
            shown += [sign * estimates.values[0, first + 3] / 20 for estimates in found]
        print(f"| {4 * each} | {' | '.join(f'{value:.0f}' for value in shown)} |", flush=True)


def reference_sources(_: Workloads) -> None:
    print("\n| AR(1) zones | No delay | Delay of 20 | Smoother's bound |")
    for correlation in (0, 0.6):
        model = sources.ar_model(specs.numbered_zones(15), correlation=correlation)
        counts = sources.ar_counts(15, 200_000, correlation=correlation)
        delayed = [specs.paper_spec(200_000, mechanism={"delay": delay}) for delay in (0, 20)]
        errors = [
            reference.measured_mse(beam_dp.design(spec, model=model), counts) for spec in delayed
        ]
        print(
            f"| {correlation} | {errors[0]:.1f} | {errors[1]:.1f} | "
            f"{outlook.bounds(delayed[0], model)['smoother']:.1f} |"
        )

    print("\n| F | sigma | Wiener | Decision feedback | Chosen |")
    for filter_, sigma, _expected in sources.TABLE:
        pair = [
            sources.binary_plan(filter_, sigma, mechanism)
            for mechanism in ("wiener", "decision_feedback")
        ]
        linear, ours = (1e4 * reference.measured_mse(plan, sources.chain()) for plan in pair)
        print(
            f"| {filter_['type']} | {sigma} | {linear:.3g} | {ours:.3g} | "
            f"{pair[1].notes[0].partition(': ')[2]} |"
        )
