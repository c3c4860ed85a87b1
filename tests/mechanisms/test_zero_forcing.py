import numpy as np
import pytest

import beam_dp
from tests import support
from tests.privacy.test_sensitivity import FILTERS
from tests.support import make_spec, one_output, planned_mse, run_on_counts

SIGMA = 4.224679  # at epsilon 1, delta 1e-6
UNIT = {"events_per_visit": 1}


@pytest.mark.parametrize(
    ("mechanism", "tight", "kappa"),
    [("zfe", 44.669, 74.127), ("input_noise", 204.68, 339.65), ("output_noise", 249.68, 414.33)],
)
def test_planned_errors_match_the_reference(mechanism, tight, kappa):
    for calibration, expected in (("tight", tight), ("kappa", kappa)):
        spec = support.paper_spec().with_privacy(calibration=calibration)
        assert planned_mse(beam_dp.design(spec, mechanism=mechanism)) == pytest.approx(
            expected, rel=1e-3
        )


@pytest.mark.parametrize(
    ("window", "bound"), [(20, 0.01213948), (480, 5.29127e-5), (3360, 1.62276e-6)]
)
def test_moving_averages_are_within_a_percent_of_their_bounds(window, bound):
    spec = make_spec(
        privacy=UNIT, outputs=one_output({"type": "moving_average", "window": window}, ["lab"])
    )
    assert 1 <= planned_mse(beam_dp.design(spec)) / SIGMA**2 / bound <= 1.01


def test_muenster_errs_as_planned():
    plan = beam_dp.design(support.real_spec("muenster"))
    assert support.measured_mse(plan, support.real_counts("muenster")) == pytest.approx(
        planned_mse(plan), rel=0.05
    )


MIXED = [
    {"zones": {"lobby": 2, "lab": -0.5}, "filter": {"type": "fir", "taps": [0, 1, -1]}},
    {"zones": ["lab", "attic"], "filter": {"type": "exponential", "half_life": 3}},
    {"zones": ["attic"], "filter": {"type": "running_total"}},
]
EVERYTHING = {f["type"]: {"zones": "all", "filter": f} for f in FILTERS} | {"mixed": MIXED}


@pytest.mark.parametrize("mechanism", ["zfe", "input_noise", "output_noise"])
@pytest.mark.parametrize(
    "names", [[name] for name in EVERYTHING] + [list(EVERYTHING)], ids="+".join
)
def test_with_next_to_no_noise_every_filter_is_scipys(mechanism, names):
    spec = make_spec(
        time=support.end_after(700),
        privacy={"epsilon": 1e8},
        outputs={name: EVERYTHING[name] for name in names},
    )
    counts = np.random.default_rng(0).poisson(8, (3, 700))
    estimates = run_on_counts(beam_dp.design(spec, mechanism=mechanism), counts)
    assert estimates.stderr.max() < 0.05
    assert (
        np.abs(estimates.values - support.reference_outputs(spec, counts))
        < 5 * estimates.stderr + 1e-9
    ).all()


@pytest.mark.parametrize("outputs", [None, {"mixed": MIXED}], ids=["plain", "total"])
def test_stderr_is_right_from_the_first_period(outputs):
    spec = make_spec(time=support.end_after(30), **({"outputs": outputs} if outputs else {}))
    plan, silence = beam_dp.design(spec), np.zeros((3, 30), int)
    runs = [run_on_counts(plan, silence, seed) for seed in range(1000)]
    measured = np.sqrt(np.mean([run.values**2 for run in runs], axis=0))
    assert measured == pytest.approx(runs[0].stderr, rel=0.1)
    assert runs[0].stderr[0, 0] < 0.8 * runs[0].stderr[0, -1]  # a constant would not pass


def test_a_zone_that_feeds_no_output_costs_nothing():
    without = make_spec(zones={"lobby": ["m1", "m2"], "lab": ["m3"]})
    assert beam_dp.design(make_spec()).rmse == beam_dp.design(without).rmse


def test_unequal_events_per_visit_meet_theorem_7():
    spec = make_spec(
        privacy={"events_per_visit": {"lobby": 1, "lab": 3, "attic": 8}},
        outputs=one_output({"type": "count"}),
    )
    assert beam_dp.design(spec).rmse["y"] == pytest.approx(12 * SIGMA, rel=1e-5)


def test_a_running_total_of_10000_periods():
    spec = make_spec(
        time=support.end_after(10_000),
        privacy=UNIT,
        outputs=one_output({"type": "running_total"}, ["lab"]),
    )
    largest = run_on_counts(beam_dp.design(spec), np.zeros((3, 10_000), int)).stderr.max() / SIGMA
    assert largest == pytest.approx(3.998, abs=0.005)


def test_pooled_zones_err_like_one():
    hour = {"type": "moving_sum", "window": 20}
    pooled, single = (
        beam_dp.design(
            make_spec(
                zones=support.numbered_zones(count),
                outputs=one_output(hour),
                privacy={"zones_per_person": 1},
                time=support.end_after(40_000),
            )
        )
        for count in (10, 1)
    )
    assert planned_mse(pooled) == pytest.approx(planned_mse(single), rel=0.02)
    counts = np.random.default_rng(0).poisson(3, (10, 40_000))
    assert support.measured_mse(pooled, counts) == pytest.approx(planned_mse(single), rel=0.08)


def test_a_limit_on_zones_is_used_without_pooling():
    def error(limit):
        outputs = one_output({"type": "count"}, "each")
        return beam_dp.design(
            make_spec(
                zones=support.numbered_zones(9),
                outputs=outputs,
                privacy=UNIT | {"zones_per_person": limit},
            )
        ).rmse["y_z1"]

    assert [error(1), error(4), error(9)] == pytest.approx([SIGMA, 2 * SIGMA, 3 * SIGMA], rel=1e-5)


def test_the_prefilter_is_designed_for_repeat_visits():
    from beam_dp.privacy.prefilter import shift_of

    outputs = one_output({"type": "moving_sum", "window": 20}, ["lab"])
    once, often = (
        beam_dp.design(make_spec(outputs=outputs, privacy={"visits_per_zone": n})) for n in (1, 10)
    )
    rescaled = shift_of(once.prefilter.channels, often.prefilter.privacy) * SIGMA * once.rmse["y"]
    assert often.rmse["y"] < 0.9 * rescaled
    assert often.rmse["y"] <= beam_dp.design(often.spec, mechanism="input_noise").rmse["y"]


def test_non_negative_outputs_err_less_near_zero():
    output = {"zones": "all", "filter": {"type": "count"}}
    plan = beam_dp.design(
        make_spec(outputs={"plain": output, "floored": output | {"non_negative": True}})
    )
    plain, floored = run_on_counts(plan, np.zeros((3, 120), int)).values
    assert plain.min() < 0 and (floored == np.maximum(plain, 0)).all()


def test_an_output_that_cancels_is_refused():
    terms = [{"zones": {"lab": weight}, "filter": {"type": "count"}} for weight in (1, -1)]
    with pytest.raises(beam_dp.BeamDpError, match="does not depend on the events"):
        beam_dp.design(make_spec(outputs={"y": terms}))
