import json

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import beam_dp
from beam_dp import BeamDpError
from beam_dp.evaluation.compare import true_values
from beam_dp.models.fit import fit_counts
from beam_dp.spec.clock import DAY
from tests import support
from tests.support import ar_counts, ar_model, make_spec, measured_mse, one_output, run_on_counts

OFFICE = ["lobby", "lab", "attic"]


def fit_before(spec, counts):
    start = spec.time.start - (counts.shape[1] + 1) * spec.time.period
    return beam_dp.Model(**vars(fit_counts(spec, counts, start)))


def test_a_fit_recovers_a_known_process_and_survives_its_file(tmp_path):
    spec = make_spec()
    fit_before(spec, ar_counts(3, 60_000, correlation=0.6)).to_file(tmp_path / "model.json")
    model = beam_dp.Model.from_file(tmp_path / "model.json")
    (group,), (truth,) = model.groups, ar_model(OFFICE, correlation=0.6).groups
    assert group.spectrum(64).real == pytest.approx(truth.spectrum(64).real, rel=0.2)
    assert model.profile.means == pytest.approx(50, abs=1)


def test_the_profile_follows_the_local_clock():
    spec = make_spec(
        time={
            "period": "1h",
            "timezone": "Europe/Berlin",
            "start": "2024-07-01",
            "end": "2024-07-08",
        },
        outputs=one_output({"type": "count"}),
    )
    hours = pd.date_range("2024-02-01", "2024-06-01", freq="h", tz="Europe/Berlin")
    busy = hours[(hours.hour == 9) & (hours.weekday < 5)]
    model = beam_dp.fit(spec, pd.DataFrame({"time": busy.repeat(30), "sensor": "m3"}))
    week = model.profile.at(spec.time.times(0, 168))[1]
    assert np.flatnonzero(week > 1).tolist() == [9, 33, 57, 81, 105]
    assert week.max() == pytest.approx(30, rel=0.01)


@pytest.mark.parametrize("flaw", ["outage", "dead zone", "copy", "constant", "short"])
@pytest.mark.parametrize("mechanism", ["wiener", "decision_feedback"])
def test_flawed_history_still_beats_zero_forcing(flaw, mechanism):
    spec = make_spec(time=support.end_after(4000))
    history, counts = ar_counts(3, 12_000, seed=1), ar_counts(3, 4000, seed=2)
    for each in (history, counts):
        each[0] = {"dead zone": 0, "copy": each[1], "constant": 5}.get(flaw, each[0])
    if flaw == "outage":
        history[1, 2000 : 2000 + 5 * DAY // spec.time.period] = 0
    model = fit_before(spec, history[:, :200] if flaw == "short" else history)
    assert measured_mse(
        beam_dp.design(spec, model=model, mechanism=mechanism), counts
    ) < measured_mse(beam_dp.design(spec), counts)
    if flaw == "outage":
        assert model.profile.means[1].mean() == pytest.approx(50, abs=1)


def test_history_that_overlaps_the_release_is_refused_at_fit_and_at_use():
    with pytest.raises(BeamDpError, match=r"overlaps the range to be released.*would leak"):
        beam_dp.fit(make_spec(), support.events())
    model = beam_dp.fit(make_spec(time={"start": "2024-02-01", "end": None}), support.events())
    with pytest.raises(BeamDpError, match="overlaps the range"):
        beam_dp.design(make_spec(), model=model)


def good_model():
    group = {
        "zones": OFFICE,
        "covariance": np.eye(3).tolist(),
        "lags": [{"from": 1, "to": 1, "coefficients": (0.5 * np.eye(3)).tolist()}],
    }
    return {
        "format_version": 1,
        "period": "3min",
        "zones": OFFICE,
        "mean": [1, 2, 3],
        "groups": [group],
    }


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('"lab"', '"cellar"', "it lacks the zones lab"),
        ('"attic"', '"cellar"', "its zones cellar are not in the spec"),
        ("3min", "5min", "its period is 5min, and the spec's is 3min"),
        ("0.5", "1.01", "groups[0] is unstable"),
        (
            '"from": 1, "to": 1, "coefficients": [[0.5',
            '"from": 1, "to": 300, "coefficients": [[1.2',
            "groups[0] is unstable",
        ),
        ("[[1.0", "[[-1.0", "not positive semi-definite"),
        ("[1, 2, 3]", "[1, NaN, 3]", "mean must hold 3 finite numbers"),
        ("[1, 2, 3]", "[1, 2]", "mean must hold 3 finite numbers"),
        ('"mean"', '"means"', "mean"),
        ('"format_version": 1', '"format_version": 2', "Upgrade beam-dp"),
        ("}]}]}", "}]", "not JSON"),
    ],
)
def test_unsuitable_models_are_refused_with_the_cause(old, new, expected, tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(good_model()).replace(old, new))
    with pytest.raises(BeamDpError) as caught:
        beam_dp.design(make_spec(), model=tmp_path / "model.json")
    assert str(caught.value).startswith(str(tmp_path)) and expected in str(caught.value)


FORECAST = {"type": "forecast", "from": 2, "to": 4}


@pytest.mark.parametrize(
    "mechanism", ["zfe", "wiener", "decision_feedback", "input_noise", "output_noise"]
)
def test_the_models_forecast_is_the_closed_form(mechanism):
    spec = make_spec(
        time=support.end_after(3000),
        outputs=one_output(FORECAST, {"lab": 2}),
        privacy={"epsilon": 30},
    )
    counts, model = ar_counts(3, 3000), ar_model(OFFICE)
    expected = 2 * (50 + np.mean(0.9 ** np.arange(2, 5)) * (counts[1] - 50))
    assert true_values(spec, model, counts)[0] == pytest.approx(expected)
    run = run_on_counts(beam_dp.design(spec, model=model, mechanism=mechanism), counts)
    assert np.mean(((run.values[0] - expected) / run.stderr[0]) ** 2) == pytest.approx(1, abs=0.15)


def test_a_forecast_looks_ahead_in_the_profile():
    profile = np.tile([0, 10], (3, 1680))
    spec = make_spec(outputs=one_output({"type": "forecast", "from": 1, "to": 1}, ["lab"]))
    plan = beam_dp.design(spec, model=ar_model(OFFICE, variance=1e-6, profile=profile.tolist()))
    assert run_on_counts(plan, 50 + profile[:, :120]).values[0] == pytest.approx(
        [60, 50] * 60, abs=0.01
    )


def test_the_papers_armax_forecast_under_zero_forcing(tmp_path):
    spec = make_spec(
        time=support.end_after(5000), outputs=one_output(FORECAST | {"method": "armax"})
    )
    fit_before(spec, ar_counts(3, 20_000, seed=1)).to_file(tmp_path / "model.json")
    model, counts = beam_dp.Model.from_file(tmp_path / "model.json"), ar_counts(3, 5000, seed=2)
    (armax,) = model.armax
    forecast = sum(
        scipy.signal.lfilter([b0, 0, b1], [1, *-armax.a], row)
        for (b0, b1), row in zip(armax.b, counts)
    )
    run = run_on_counts(beam_dp.design(spec, model=model, mechanism="zfe"), counts)
    assert np.mean(((run.values[0] - forecast) / run.stderr[0]) ** 2) == pytest.approx(1, abs=0.15)
    future = np.convolve(counts.sum(0), np.ones(3) / 3, "valid")[2:]
    assert np.mean((forecast[: len(future)] - future)[500:] ** 2) < 0.6 * future.var()
    with pytest.raises(BeamDpError, match="no ARMAX filter"):
        beam_dp.design(spec, model=ar_model(OFFICE))
    with pytest.raises(BeamDpError, match="needs a model"):
        beam_dp.design(spec)
