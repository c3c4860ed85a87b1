"""Measured errors on the real logs, the simulated building and the reference sources."""

import datetime as dt
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

import beam_dp
from beam_dp.evaluation import building, outlook
from beam_dp.evaluation.compare import MODEL_ONLY, compare
from beam_dp.jobs.gather import Gathered
from beam_dp.privacy.bounding import ROW
from beam_dp.privacy.counting import sum_cells
from benchmarks.workloads import START, Workloads
from testbed import real_logs, reference, sources, specs

_SEEDS = range(5)
_MECHANISMS = ("input_noise", "zfe", "wiener", "decision_feedback")

Case = tuple[str, beam_dp.Spec, beam_dp.Model, np.ndarray]


def _cases(work: Workloads) -> Iterator[Case]:
    if real_logs.SHARED.exists():
        spec, model, counts = (
            real_logs.real_spec("muenster"),
            real_logs.fitted("muenster"),
            real_logs.real_counts("muenster"),
        )
        strict = spec.with_privacy(epsilon=1, delta=1e-6)
        yield "Münster, (ln 5, 0.05)", spec, model, counts
        yield "Münster", strict, model, counts
        yield "Münster, traffic doubled", strict, model, 2 * counts
        for label, name in (("Citi Bike", "citibike"), ("CASAS", "casas")):
            yield (
                label,
                real_logs.real_spec(name),
                real_logs.fitted(name),
                real_logs.real_counts(name),
            )
    spec = beam_dp.Spec.from_file(work.spec(56))
    model = beam_dp.fit(spec, pa.concat_tables(building.simulate(START - dt.timedelta(56), 56)))
    counts = real_logs.read_counts(spec, work.log(days=56))
    yield "Simulated building", spec, model, counts
    yield "Simulated building, traffic doubled", spec, model, 2 * counts


def accuracy(work: Workloads) -> None:
    print(
        "\n| Log | Noise on every count | Zero-forcing | Wiener | Decision feedback | Model "
        "alone | Wiener's coverage | Decision feedback's |"
    )
    for label, spec, model, counts in _cases(work):
        plans = {m: beam_dp.design(spec, model=model, mechanism=m) for m in _MECHANISMS}
        zone, period = np.nonzero(counts)
        cells = Gathered(sum_cells(zone, period, counts[zone, period]), np.zeros(0, ROW), Counter())
        runs = [compare(spec, model, plans, cells, seed).scores() for seed in _SEEDS]

        def column(mechanism: str, key: str, runs: list = runs) -> np.ndarray:
            return np.array([[score[key] for score in run[mechanism].values()] for run in runs])

        errors = [
            (column(m, "measured_rmse") ** 2).mean(axis=0).sum() for m in (*_MECHANISMS, MODEL_ONLY)
        ]
        covered = [column(m, "coverage").mean(axis=0) for m in _MECHANISMS[2:]]
        cells_ = [f"{e:,.1f}" if e < 100 else f"{e:,.0f}" for e in errors] + [
            f"{c.min():.1%} to {c.max():.1%}" for c in covered
        ]
        print(f"| {label} | {' | '.join(cells_)} |", flush=True)
        print("   ", *plans["decision_feedback"].notes)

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
    for filter_, sigma, _ in sources.TABLE:
        pair = [sources.binary_plan(filter_, sigma, mechanism) for mechanism in _MECHANISMS[2:]]
        linear, ours = (1e4 * reference.measured_mse(plan, sources.chain()) for plan in pair)
        print(
            f"| {filter_['type']} | {sigma} | {linear:.3g} | {ours:.3g} | "
            f"{pair[1].notes[0].partition(': ')[2]} |"
        )
