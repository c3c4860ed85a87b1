import numpy as np
import pytest

import beam_dp
from beam_dp import spectra
from beam_dp.mechanisms.decision_feedback.filters import feedback_filter
from beam_dp.mechanisms.decision_feedback.loop import Loop
from beam_dp.mechanisms.wiener.blocks import on_grid
from beam_dp.mechanisms.wiener.solver import Problem
from testbed.sources import AVERAGE, IDENTITY, TABLE, binary_plan, chain
from tests import support
from tests.support import ar_model, make_spec, measured_mse, one_output, planned_mse, run_on_counts


@pytest.mark.parametrize(("filter_", "sigma", "smoother"), TABLE)
def test_the_default_never_loses_to_wiener_on_the_binary_source(filter_, sigma, smoother):
    feedback, wiener = (binary_plan(filter_, sigma, m) for m in ("decision_feedback", "wiener"))
    ours, linear = measured_mse(feedback, chain()), measured_mse(wiener, chain())
    assert linear <= 1.05 * smoother * 1e-4
    assert ours <= 1.05 * linear
    assert ours == pytest.approx(planned_mse(feedback), rel=0.35)
    if (filter_, sigma) == (IDENTITY, 0.2):
        assert ours <= min(linear, smoother * 1e-4) / 5


def test_hard_decisions_lose_at_ordinary_noise_and_stderr_says_so():
    plan = binary_plan(IDENTITY, 1, "decision_feedback", weighting="paper", decisions="hard")
    assert "hard decisions with the paper's weighting" in plan.notes[0]
    assert planned_mse(plan) > 1.5 * 887e-4
    assert measured_mse(plan, chain()) == pytest.approx(planned_mse(plan), rel=0.1)


def test_the_zero_forcing_variant_recovers_the_counts_at_low_noise():
    plan = binary_plan(
        AVERAGE,
        0.02,
        "decision_feedback",
        forward="zero_forcing",
        weighting="unweighted",
        decisions="hard",
        delay=0,
    )
    counts = chain(5000)
    assert (
        np.abs(
            run_on_counts(plan, counts).values - support.reference_outputs(plan.spec, counts)
        ).max()
        < 1e-3
    )


def test_signs_are_decided_as_signs():
    rng = np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], (1, 2000, 1))
    linear = (
        signs + np.convolve(rng.normal(0, 0.25, 2000), 0.95 ** np.arange(300))[None, :2000, None]
    )
    loop = Loop(np.array([[[1, -0.95]]]), np.array([10.0]), "sign")
    corrections, _ = loop.run(np.zeros((1, 1, 1)), linear, np.zeros(2000, int))
    assert np.mean(np.sign(linear) != signs) > 0.05
    assert np.abs(linear + corrections - signs).max() < 1e-3


def test_with_right_decisions_the_error_is_the_papers_trace():
    rng, n, size, delay = np.random.default_rng(0), 200_000, 1024, 60
    wanted = np.array([[[1, 0.5, 0.1], [0.3, 0, 0.2]], [[0.2, -0.4, 0], [1, 0.6, 0]]])
    gains = np.array([[0.8, 0.3], [0.5, -0.2]])
    spectrum = ar_model("ab", 0.8, 1.0, 0.5).groups[0].spectrum(size)
    problem = Problem(
        on_grid(np.eye(2)[:, :, None], size, delay)[None],
        spectrum[None],
        on_grid(gains, size)[None],
    )
    forward = problem.solve(np.zeros((1, 256, 2, 2)), 1e-10)
    taps, trace = feedback_filter(problem.error_spectrum(forward)[0], 40, wanted)

    def apply(matrix, series):
        return spectra.convolve_matrices(matrix, series[:, None])[:, 0, : series.shape[1]]

    counts = support.ar_counts(2, n, 0.8, 1e6, 0.5, mean=1e5) / 1e3 - 100
    signal = spectra.convolve(counts, gains)[:, :n] + rng.standard_normal((2, n))
    missed = counts[:, :-delay] - apply(forward[0].transpose(1, 2, 0), signal)[:, delay:]
    # With û = u the detector's input errs by B(u − s).
    with_feedback, without = (
        (apply(wanted, e) ** 2).sum(0).mean() for e in (apply(taps, missed), missed)
    )
    assert with_feedback == pytest.approx(trace, rel=0.02)
    assert with_feedback < 0.8 * without


@pytest.mark.parametrize("name", ["muenster", "citibike", "casas"])
@pytest.mark.parametrize("delay", [0, 4])
@pytest.mark.slow
def test_real_logs_lose_at_most_a_twentieth_to_wiener(name, delay):
    document = support.real_spec(name).to_dict() | {"mechanism": {"delay": delay}}
    spec, counts = beam_dp.Spec.from_dict(document), support.real_counts(name)
    feedback, wiener = (
        measured_mse(
            beam_dp.design(spec, model=support.fitted(name), mechanism=m), counts, range(3)
        )
        for m in ("decision_feedback", "wiener")
    )
    assert feedback <= 1.05 * wiener


@pytest.mark.parametrize(
    "settings",
    [{}, {"weighting": "paper", "decisions": "hard"}, {"weighting": "paper", "decisions": "soft"}],
)
def test_a_wrong_model_cannot_make_it_diverge(settings):
    # One output of three zones, so F*F is singular.
    spec = make_spec(
        time=support.end_after(20_000),
        outputs=one_output(AVERAGE),
        privacy={"epsilon": 100},
        mechanism=settings,
    )
    plan = beam_dp.design(
        spec, model=ar_model(spec.zones, 0.8, 0.09, 0.3, mean=0.5), mechanism="decision_feedback"
    )
    counts = np.random.default_rng(0).poisson(40, (3, 20_000)) * (np.arange(20_000) % 500 < 250)
    errors = np.abs(run_on_counts(plan, counts).values - support.reference_outputs(spec, counts))[0]
    assert errors.max() < 120  # the size of the output itself
    assert errors[-5000:].max() < 1.5 * errors[:5000].max()
