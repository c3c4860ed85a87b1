import itertools
import json

import numpy as np
import pytest
import scipy.stats

import beam_dp
from beam_dp.privacy import keys, noise
from tests import support

KEY = keys.make_key("", insecure_seed=1)
MECHANISMS = ["zfe", "wiener", "decision_feedback", "input_noise", "output_noise"]


@pytest.mark.parametrize("rate", [0.05, 1, 4])
def test_draws_have_the_discrete_laplace_distribution(rate):
    law, sigma = scipy.stats.dlaplace(rate), float(noise.laplace_sigma(rate))
    draws = noise.draw_laplace(KEY, 0, 0, np.zeros(400_000, int), sigma)
    edge = int(law.isf(1e-4))
    seen = np.bincount(np.clip(draws, -edge, edge) + edge)
    chances = np.diff([0, *law.cdf(np.arange(-edge, edge)), 1])
    assert sigma == pytest.approx(law.std()) and noise.laplace_rate(sigma) == pytest.approx(rate)
    assert scipy.stats.chisquare(seen, chances * len(draws)).pvalue > 0.001


@pytest.mark.parametrize("sigma", [0.3, 9.0, 2.0**30])
def test_floats_settle_draws_as_multiple_precision_does(sigma, monkeypatch):
    quick = noise.draw_laplace(KEY, 3, 7, np.arange(60), sigma)
    monkeypatch.setattr(noise, "FLOAT_MARGIN", 1e9)
    assert (noise.draw_laplace(KEY, 3, 7, np.arange(60), sigma) == quick).all() and quick.any()


def plan_of(window, zones, bounds, epsilon, kind, mechanism="zfe", each=False):
    output = support.one_output({"type": "moving_sum", "window": window}, "each" if each else "all")
    privacy = {"epsilon": epsilon, "noise": kind, "events_per_visit": 1} | bounds
    spec = support.make_spec(zones=support.numbered_zones(zones), outputs=output, privacy=privacy)
    return beam_dp.design(spec, mechanism=mechanism)


BOUNDS = [
    {},
    {"visits_per_zone": 100},
    {"visits_per_zone": 4, "min_gap": 3, "zones_per_person": 1},
    {"events_per_visit": 3, "zones_per_person": 2},
]


@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
@pytest.mark.slow
def test_auto_never_loses_to_either_plain_noise(bounds):
    for window, zones, epsilon in itertools.product((1, 5, 20, 120), (1, 4), (0.3, 1, 8)):
        visits, events = bounds.get("visits_per_zone", 1), bounds.get("events_per_visit", 1)
        touched = visits * min(bounds.get("zones_per_person", zones), zones)
        laplace = scipy.stats.dlaplace(epsilon / touched / events).var()
        gaussian = touched * (events * support.noise_multiplier(epsilon, 1e-6)) ** 2
        each = window == 5
        mse = plan_of(window, zones, bounds, epsilon, "auto", each=each).mse
        assert mse <= min(laplace, gaussian) * window * zones * (1 + 1e-6)
        if epsilon == 1:
            ours = plan_of(window, zones, bounds, epsilon, "gaussian", each=each).mse
            assert ours <= gaussian * window * zones * (1 + 1e-6)


def test_pooling_and_sharing_out_on_muenster():
    spec = support.real_spec("muenster").with_privacy(epsilon=1, delta=0, noise="laplace")
    assert beam_dp.design(spec).mse == pytest.approx(1050, rel=0.02)


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_every_postfilter_plans_its_error(mechanism):
    spec = support.make_spec(privacy={"delta": 0}, time=support.end_after(20_000))
    plan = beam_dp.design(spec, model=support.ar_model(list(spec.zones)), mechanism=mechanism)
    assert plan.stated["noise"] == "laplace" and "delta 0 " in plan.guarantee
    measured = support.measured_mse(plan, support.ar_counts(3, 20_000), (1, 2))
    assert measured == pytest.approx(plan.mse, rel=0.15)


def test_a_saved_signal_keeps_the_noise_that_auto_chose(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = support.one_output({"type": "count"}, ["lab"])
    support.write_spec(tmp_path, privacy={"noise": "auto"}, outputs=counts)
    support.events().to_csv("log.csv")
    job = ["run", "spec.yaml", "--input", "log.csv", "--insecure-seed", 1, "--output"]
    cli(*job, "once")
    for until in ("2024-01-01 02:00", "2024-01-02"):
        cli(*job, "nightly", "--state", "state", "--until", until)
    cli("apply", "spec.yaml", "--signal", "state", "--output", "again")
    for folder in ("nightly", "again"):
        support.assert_same_release(tmp_path / folder, tmp_path / "once")
        stated = json.loads((tmp_path / folder / "_release.json").read_text())["guarantee"]
        assert stated["noise"] == "laplace" and "gaussian_mu" not in stated


def test_plan_says_when_the_other_noise_would_do_better(cli, tmp_path):
    counts = support.one_output({"type": "count"}, ["lab"])
    spec = support.write_spec(tmp_path, privacy={"unit": "day"}, outputs=counts)
    assert "Laplace noise would do better" in " ".join(cli("plan", spec).out.split())
    figures = json.loads(cli("plan", spec, "--json").out)
    assert (figures["noise"], figures["unit"]) == ("gaussian", "day")
    assert figures["other_noise"]["epsilon_over"]["year"] > 5 * figures["epsilon_over"]["year"]
    assert figures["mechanisms"]["input_noise"]["mse"] == pytest.approx(
        scipy.stats.dlaplace(0.5).var()
    )
