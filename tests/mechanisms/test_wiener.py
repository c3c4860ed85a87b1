import cvxpy
import numpy as np
import pytest
import scipy.linalg

import beam_dp
from beam_dp import spectra
from beam_dp.evaluation import outlook
from beam_dp.mechanisms.wiener import smoother
from beam_dp.mechanisms.wiener.blocks import on_grid
from beam_dp.mechanisms.wiener.solver import Problem
from tests import support
from tests.support import (
    ar_counts,
    ar_model,
    make_spec,
    measured_mse,
    one_output,
    paper_spec,
    planned_mse,
    run_on_counts,
)

ZONES = list(support.numbered_zones(15))
OFFICE = ["lobby", "lab", "attic"]


def test_the_causal_filter_is_the_steady_kalman_filter():
    a, q = np.array([[0.8, 0.15], [-0.2, 0.6]]), np.array([[2.0, 0.7], [0.7, 1.0]])
    gain = np.array([0.5, 1.5])
    lags = [{"from": 1, "to": 1, "coefficients": a.tolist()}]
    model = support.hand_model(
        {
            "zones": ["a", "b"],
            "mean": [0, 0],
            "groups": [{"zones": ["a", "b"], "covariance": q.tolist(), "lags": lags}],
        }
    )
    problem = Problem(
        on_grid(np.eye(2)[:, :, None], 512)[None],
        model.groups[0].spectrum(512)[None],
        np.tile(gain, (1, 257, 1)),
    )
    taps = problem.solve(np.zeros((1, 128, 2, 2)), 1e-12)
    predicted = scipy.linalg.solve_discrete_are(a.T, np.diag(gain), q, np.eye(2))
    filtered = np.linalg.inv(np.linalg.inv(predicted) + np.diag(gain**2))
    assert problem.errors(taps)[0] == pytest.approx(np.diag(filtered), rel=1e-8)
    assert taps[0, 0] == pytest.approx(filtered * gain, abs=1e-5)


def small_problem(correlation):
    wanted = on_grid(np.random.default_rng(0).normal(size=(2, 3, 4)), 16)
    spectrum = ar_model("abc", 0.7, 1.0, correlation or 1e-12).groups[0].spectrum(16)
    return wanted, spectrum, np.tile([1.0, 2.0, 4.0], (9, 1))


def test_the_fixed_point_solves_the_papers_semidefinite_program():
    wanted, spectrum, cost = small_problem(0.6)
    weights, x = spectra.grid_weights(9), cvxpy.Variable((9, 3), nonneg=True)
    errors = [cvxpy.Variable((2, 2), hermitian=True) for _ in range(9)]
    constraints = [weights @ cvxpy.sum(cvxpy.multiply(cost, x), axis=1) == 1]
    for q, (m, f, p) in enumerate(zip(errors, wanted, spectrum)):
        constraints.append(
            cvxpy.bmat([[m, f], [f.conj().T, np.linalg.inv(p).real + cvxpy.diag(x[q])]]) >> 0
        )
    objective = cvxpy.Minimize(sum(w * cvxpy.real(cvxpy.trace(m)) for w, m in zip(weights, errors)))
    optimum = cvxpy.Problem(objective, constraints).solve(cvxpy.CLARABEL)
    _, error, bound = smoother.correlated_optimum(
        [(wanted[None], spectrum[None], cost[None])], gap=1e-5
    )
    assert bound <= optimum * (1 + 1e-6) and error == pytest.approx(optimum, rel=1e-4)


def test_water_filling_is_the_optimum_for_uncorrelated_zones():
    wanted, spectrum, cost = small_problem(0)
    x = smoother.water_filling(
        (np.abs(wanted) ** 2).sum(1).T, np.einsum("fmm->mf", spectrum).real, cost.T
    )
    _, _, bound = smoother.correlated_optimum(
        [(wanted[None], spectrum[None], cost[None])], gap=1e-5
    )
    assert (x == 0).any() and spectra.grid_mean(x * cost.T).sum() == pytest.approx(1)
    assert smoother.smoother_error(wanted[None], spectrum[None], x.T[None])[0] == pytest.approx(
        bound, rel=1e-4
    )


@pytest.mark.parametrize(
    ("correlation", "target", "bound", "others"),
    [
        (0, 20.8, 17.3, {"zero_forcing": 25.1, "blended": 21.5}),
        (0.6, 26.9, 23.9, {"zero_forcing": 30.1, "blended": 27.6}),
    ],
)
def test_the_reference_ar_zones(correlation, target, bound, others):
    model, periods = ar_model(ZONES, correlation=correlation), 100_000

    def plan_with(**mechanism):
        return beam_dp.design(paper_spec(periods, mechanism=mechanism), model=model)

    plan, waiting = plan_with(), plan_with(delay=20)
    assert planned_mse(plan) <= target
    smoother_bound = outlook.bounds(plan.spec, model)["smoother"]
    assert smoother_bound == pytest.approx(bound, abs=0.1)
    assert smoother_bound <= planned_mse(waiting) <= 1.06 * smoother_bound
    counts = ar_counts(15, periods, correlation=correlation)
    for each in (plan, waiting):
        assert measured_mse(each, counts) == pytest.approx(planned_mse(each), rel=0.03)
    for prefilter, expected in others.items():
        assert planned_mse(plan_with(prefilter=prefilter)) == pytest.approx(expected, abs=0.3)
    assert planned_mse(plan_with(prefilter="smoother")) > 1.5 * planned_mse(plan)


@pytest.mark.parametrize(("epsilon", "delta", "target"), [(np.log(5), 0.05, 37.5), (1, 1e-6, 490)])
def test_muenster_out_of_sample(epsilon, delta, target):
    spec = support.real_spec("muenster").with_privacy(epsilon=epsilon, delta=delta)
    plan = beam_dp.design(spec, model=support.fitted("muenster"))
    assert measured_mse(plan, support.real_counts("muenster"), range(4)) <= target


@pytest.mark.parametrize("name", ["muenster", "citibike", "casas"])
def test_bands_hold_the_truth_out_of_sample(name):
    spec, counts = support.real_spec(name), support.real_counts(name)
    plan, truth = (
        beam_dp.design(spec, model=support.fitted(name)),
        support.reference_outputs(spec, counts),
    )
    runs = [run_on_counts(plan, counts, seed) for seed in range(10)]
    coverage = np.mean(
        [np.abs(run.values - truth) <= 1.96 * run.stderr for run in runs], axis=(0, 2)
    )
    assert ((coverage >= 0.92) & (coverage <= 0.98)).all(), coverage


@pytest.mark.parametrize("delay", [0, 3])
def test_the_start_and_the_end_have_no_large_transient_and_a_true_stderr(delay):
    spec = make_spec(time=support.end_after(40), mechanism={"delay": delay}, privacy={"epsilon": 4})
    plan = beam_dp.design(spec, model=ar_model(OFFICE, correlation=0.4, mean=500))
    errors = []
    for seed in range(600):
        counts = ar_counts(3, 40, correlation=0.4, mean=500, seed=seed)
        run = run_on_counts(plan, counts, seed)
        errors.append(run.values - support.reference_outputs(spec, counts))
    measured = np.sqrt(np.mean(np.square(errors), axis=0))
    assert measured == pytest.approx(run.stderr, rel=0.12)
    assert (measured[:, :20].max(axis=1) < 1.3 * measured[:, 25:35].mean(axis=1)).all()


def test_a_wrong_model_costs_accuracy_and_never_privacy():
    from beam_dp.evaluation.audit import audit

    spec, counts = make_spec(time=support.end_after(5000)), ar_counts(3, 5000)
    right, wrong = (
        beam_dp.design(spec, model=m)
        for m in (ar_model(OFFICE), ar_model(OFFICE, -0.5, 0.01, 0.9, 5))
    )
    assert measured_mse(wrong, counts) > 5 * measured_mse(right, counts)
    assert wrong.prefilter.shift == pytest.approx(right.prefilter.shift, rel=1e-6)
    assert audit(wrong, 1000, seed=0).passed


def test_zones_that_do_not_interact_are_separate_groups():
    spec = make_spec(outputs=one_output({"type": "moving_sum", "window": 5}, "each"))
    assert len(beam_dp.design(spec, model=ar_model(OFFICE)).groups) == 3
    assert len(beam_dp.design(spec, model=ar_model(OFFICE, correlation=0.5)).groups) == 1


HOUR = {"zones": "all", "filter": {"type": "moving_average", "window": 20}}


@pytest.mark.parametrize("mechanism", ["wiener", "decision_feedback"])
@pytest.mark.parametrize(
    "changes",
    [
        {"privacy": {"visits_per_zone": 4, "min_gap": 10}},
        {"privacy": {"zones_per_person": 1}},
        {"privacy": {"zones_per_person": 2, "visits_per_zone": 2}, "outputs": {"hour": HOUR}},
        {
            "outputs": {
                "hour": HOUR,
                "total": {"zones": ["lab"], "filter": {"type": "running_total"}},
            },
            "mechanism": {"delay": 2},
        },
    ],
    ids=["visits", "zones", "pooled", "total"],
)
def test_other_bounds_and_outputs_beat_zero_forcing_as_planned(mechanism, changes):
    spec = make_spec(time=support.end_after(20_000), **changes)
    plan = beam_dp.design(spec, model=ar_model(OFFICE, correlation=0.3), mechanism=mechanism)
    assert plan.rmse["hour"] <= 1.01 * beam_dp.design(spec).rmse["hour"]
    counts = ar_counts(3, 20_000, correlation=0.3)
    run = run_on_counts(plan, counts)
    standardised = ((run.values - support.reference_outputs(spec, counts)) / run.stderr) ** 2
    assert standardised[0].mean() == pytest.approx(1, abs=0.15)
    assert standardised.max() < 36


def test_with_next_to_no_noise_wiener_is_zero_forcing_and_decisions_are_exact():
    spec = make_spec(time=support.end_after(20_000), privacy={"epsilon": 1e5})
    model, counts = ar_model(OFFICE, correlation=0.3), ar_counts(3, 20_000, correlation=0.3)
    wiener, decided = (
        measured_mse(beam_dp.design(spec, model=model, mechanism=mechanism), counts)
        for mechanism in ("wiener", "decision_feedback")
    )
    assert wiener == pytest.approx(planned_mse(beam_dp.design(spec)), rel=0.1)
    assert decided < wiener / 100
