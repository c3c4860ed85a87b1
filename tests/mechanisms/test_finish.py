"""Totals, sums, means, hiding and outages: their errors, and that every kind of job agrees."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import beam_dp
from beam_dp.evaluation.audit import audit
from beam_dp.evaluation.compare import true_values
from testbed.real_logs import accuracy_case
from tests import support

SIGMA = support.noise_multiplier(1, 1e-6)
DAILY = {"zones": ["lab"], "filter": {"type": "total", "per": "day"}}
HOUR = {"zones": ["lab"], "filter": {"type": "moving_sum", "window": "1h"}}
SPEEDS = {"input": {"value": "speed"}, "privacy": {"value_range": [0, 120], "events_per_visit": 1}}


def rmse(outputs, mechanism="zfe", **privacy):
    spec = support.make_spec(
        outputs=outputs, privacy={"events_per_visit": 1} | privacy, time={"end": "2024-03-01"}
    )
    return beam_dp.design(spec, mechanism=mechanism).rmse


def test_daily_totals_alone_take_one_draw_a_day():
    assert rmse({"y": DAILY})["y"] == pytest.approx(SIGMA, rel=1e-6)
    assert rmse({"y": DAILY}, visits_per_zone=3, unit="day")["y"] == pytest.approx(
        3 * SIGMA, rel=1e-6
    )


@pytest.mark.parametrize("hourly", [HOUR, HOUR | {"filter": {"type": "total", "per": "1h"}}])
def test_beside_hours_they_beat_adding_those_up(hourly):
    both, alone = rmse({"day": DAILY, "hour": hourly}), rmse({"hour": hourly})
    assert both["day"] < 0.6 * 24**0.5 * min(alone["hour"], both["hour"])


@pytest.mark.parametrize(
    "mechanism", ["zfe", "adaptive", "wiener", "decision_feedback", "input_noise", "output_noise"]
)
def test_sums_within_intervals_have_the_stated_error(mechanism):
    reset = {"zones": {"lab": 1, "lobby": -1}, "filter": {"type": "running_total", "reset": "1h"}}
    outputs = {
        "total": HOUR | {"filter": {"type": "total", "per": "30min"}},
        "reset": reset,
        "hour": HOUR,
    }
    spec = support.make_spec(
        outputs=outputs, time=support.end_after(20_000), mechanism={"delay": 3}
    )
    plan = beam_dp.design(spec, model=support.ar_model(list(spec.zones)), mechanism=mechanism)
    counts = support.ar_counts(3, 20_000)
    found, truth = support.run_on_counts(plan, counts), true_values(spec, None, counts)
    assert truth[0, 9::10] == pytest.approx(counts[1].reshape(-1, 10).sum(1))
    scaled = ((found.values - truth) / found.stderr)[:2, :-20]
    assert np.nanmean(scaled**2, axis=1) == pytest.approx(1, rel=0.12)
    assert np.sqrt(np.nanmean((found.values - truth)[:2] ** 2, 1)) == pytest.approx(
        [*plan.rmse.values()][:2], rel=0.08
    )


def traffic(days=30, cars=250_000):
    rng = np.random.default_rng(0)
    hours = rng.normal(13, 4, cars) % 24
    times = support.START + pd.to_timedelta(24 * rng.integers(0, days, cars) + hours, "h")
    speeds = rng.normal(75 - 35 * np.exp(-((hours - 17) ** 2)), 20).round(1)
    return pd.DataFrame({"time": times, "sensor": "m3", "speed": speeds})


@pytest.mark.parametrize(
    ("mechanism", "noise"),
    [
        ("zfe", "gaussian"),
        ("adaptive", "laplace"),
        ("wiener", "gaussian"),
        ("input_noise", "gaussian"),
    ],
)
def test_means_and_sums_of_speeds_are_honest(mechanism, noise):
    outputs = {
        "mean": HOUR | {"statistic": "mean"},
        "sum": HOUR | {"statistic": "sum"},
        "cars": HOUR,
    }
    privacy = SPEEDS["privacy"] | {"noise": noise}
    spec = support.make_spec(
        outputs=outputs, time={"end": "2024-01-31"}, **SPEEDS | {"privacy": privacy}
    )
    log = traffic()
    plan = beam_dp.design(spec, model=support.ar_model(list(spec.zones)), mechanism=mechanism)
    rows = beam_dp.release(plan, log, insecure_seed=1).pivot(index="time", columns="output")
    clamped = log.set_index("time")["speed"].clip(0, 120).resample("3min").agg(["sum", "size"])
    true = clamped.reindex(rows.index, fill_value=0).rolling(20, min_periods=1).sum()
    for name, truth in {"mean": true["sum"] / true["size"], "sum": true["sum"]}.items():
        missed = ((rows["value", name] - truth) / rows["stderr", name]).dropna().abs()
        assert 0.92 < (missed < 1.96).mean() < 0.98 and len(missed) > len(rows) / 2
    means = rows["value", "mean"]
    assert means[true["size"] < 5].isna().all() and means.dropna().between(0, 120).all()
    assert rows["stderr", "mean"].max() < 22


def test_hiding_goes_by_the_private_count():
    outputs = {"shown": HOUR, "hidden": HOUR | {"hide_below": 25}}
    rows = beam_dp.release(
        beam_dp.design(support.make_spec(outputs=outputs)), support.events(), insecure_seed=1
    )
    shown, hidden = (rows[rows["output"] == name]["value"].to_numpy() for name in outputs)
    assert 0 < np.isnan(hidden).mean() < 1
    assert np.array_equal(hidden, np.where(shown < 25, np.nan, shown), equal_nan=True)


@pytest.mark.parametrize("privacy", [{}, support.ALLOWANCE, {"noise": "laplace"}], ids=str)
@pytest.mark.slow
def test_the_audit_covers_sums(privacy, monkeypatch):
    spec = support.make_spec(
        outputs={"y": HOUR | {"statistic": "mean"}},
        input={"value": "speed", "person": "badge"},
        privacy=SPEEDS["privacy"] | privacy,
    )
    plan = beam_dp.design(spec)
    result = audit(plan, 2000, seed=1)
    assert result.passed and max(result.lower_bounds.values()) > 0.8
    for name in ("draw", "draw_laplace"):  # too little noise on the sums alone
        real = getattr(beam_dp.privacy.noise, name)
        monkeypatch.setattr(
            beam_dp.privacy.noise, name,
            lambda key, c, at, v, s, real=real: real(key, c, at, v, s * (0.6 if c else 1)),
        )  # fmt: skip
    assert not audit(plan, 2000, seed=1).passed


OUTAGES = [
    {"sensor": "m1", "start": "2024-01-01 01:00", "end": "2024-01-01 02:01:30"},
    {"sensor": "m3", "start": "2024-01-01 03:00", "end": "2024-01-01 04:30"},
    {"sensor": "m3", "start": "2024-01-01 04:00", "end": "2024-01-01 05:00"},
]
EVERYTHING = {
    "input": {"value": "speed", "person": "badge"},
    "privacy": support.ALLOWANCE | {"value_range": [0, 120], "epsilon": 30},
    "outages": OUTAGES,
    "outputs": {
        "lobby": {"zones": ["lobby"], "filter": {"type": "count"}, "hide_below": 2},
        "hour": HOUR,
        "speed": {"zones": "all", "filter": {"type": "total", "per": "2h"}, "statistic": "mean"},
        "since": {"zones": ["lab"], "filter": {"type": "running_total", "reset": "3h"}},
    },
}
TOTALS = EVERYTHING | {
    "outputs": {
        "a": DAILY | {"filter": {"type": "total", "per": "1h"}},
        "b": EVERYTHING["outputs"]["speed"],
    }
}


def people():
    return support.events(1500).assign(badge=np.arange(1500) % 200, speed=np.arange(1500) % 130)


def test_coverage_is_the_share_of_sensor_time():
    plan, log = beam_dp.design(support.make_spec(**EVERYTHING)), people()
    rows = beam_dp.release(plan, log, insecure_seed=1)
    share = {name: own["coverage"].to_numpy() for name, own in rows.groupby("output")}
    assert share["lobby"][[19, 20, 39, 40, 41]].tolist() == [1, 0.5, 0.5, 0.75, 1]
    assert share["hour"][[59, 60, 78, 79, 99, 100]].tolist() == [1, 0.95, 0.05, 0, 0, 0.05]
    assert share["speed"] == pytest.approx([1 - 60 / 480, 1 - 61.5 / 480, 1 - 60 / 480], abs=1e-5)
    assert share["since"][[59, 60, 119]] == pytest.approx([1, 0, 1 / 3], abs=1e-5)
    assert rows[rows["coverage"] == 0]["value"].isna().all()
    dead = (log["sensor"] == "m3") & log["time"].dt.hour.isin([3, 4])
    pd.testing.assert_frame_equal(beam_dp.release(plan, log[~dead], insecure_seed=1), rows)


@pytest.mark.parametrize("changes", [EVERYTHING, TOTALS], ids=["everything", "totals"])
def test_batch_scheduled_and_apply_agree(changes, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spec = beam_dp.Spec.from_file(
        support.write_spec(tmp_path, mechanism={"type": "adaptive"}, **changes)
    )
    assert beam_dp.Spec.from_dict(json.loads(json.dumps(spec.to_dict()))) == spec
    people().to_csv("log.csv")
    expected = beam_dp.release(beam_dp.design(spec), people()[::-1], insecure_seed=1)
    job = ["run", "spec.yaml", "--input", "log.csv", "--insecure-seed", 1, "--output"]
    assert f"Published {len(expected)} rows" in cli(*job, "once").out
    for until in ("01:10", "03:33", "06:00"):
        cli(*job, "nightly", "--state", "state", "--until", f"2024-01-01 {until}")
    cli("apply", "spec.yaml", "--signal", "state", "--output", "again")
    for folder in ("once", "nightly", "again"):
        pd.testing.assert_frame_equal(pd.read_parquet(folder), expected, check_exact=True)
    cli("evaluate", "spec.yaml", "--input", "log.csv", "--report", "r.html")
    assert "A mean's error" in cli("plan", "spec.yaml").out


def test_nothing_is_learnt_from_an_outage():
    spec, _, counts = accuracy_case("citibike")
    days = [{"sensor": s, "start": "2016-07-08", "end": "2016-07-22"} for s in spec.sensors]
    told, counts = beam_dp.Spec.from_dict(spec.to_dict() | {"outages": days}), counts.copy()
    counts[:, 7 * 96 : 21 * 96] = 0

    def error_after(own):
        plan, truth = (
            beam_dp.design(own, mechanism="adaptive"),
            support.reference_outputs(own, counts),
        )
        return np.mean(
            [
                (support.run_on_counts(plan, counts, s).values - truth)[0, 21 * 96 :] ** 2
                for s in range(4)
            ]
        )

    assert error_after(told) < 0.9 * error_after(spec)

    later = told.with_range(told.time.stop, told.time.stop + 10**11)
    log = pd.read_csv(support.real_log("citibike"))
    kept = log[~log["Start Time"].between("2016-07-08", "2016-07-10")]
    short = beam_dp.Spec.from_dict(
        later.to_dict() | {"outages": [d | {"end": "2016-07-10"} for d in days]}
    )
    usual = beam_dp.fit(dataclasses.replace(later, outages=None), log).profile.means.mean()
    assert beam_dp.fit(short, kept).profile.means.mean() == pytest.approx(usual, rel=0.025)
    assert (
        beam_dp.fit(dataclasses.replace(later, outages=None), kept).profile.means.mean()
        < 0.96 * usual
    )


def test_check_lists_outages_in_a_form_that_the_spec_takes(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log, clock = traffic(14, 20_000), {"end": "2024-01-15"}
    log[~log["time"].between(*(support.START + pd.Timedelta(hours=h) for h in (106, 136)))].to_csv(
        "log.csv"
    )
    support.write_spec(tmp_path, time=clock)
    assert (
        "m3,2024-01-05T10:00:00+00:00,2024-01-06T16:00:00+00:00"
        in cli("check", "spec.yaml", "--input", "log.csv", "--save-outages", "gaps.csv").out
    )
    support.write_spec(tmp_path, time=clock, outages="gaps.csv")
    assert len(beam_dp.Spec.from_file("spec.yaml").outages.listed) == 1
    assert not json.loads(cli("check", "spec.yaml", "--input", "log.csv", "--json").out)["outages"]
