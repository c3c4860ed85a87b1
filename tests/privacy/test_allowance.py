"""One person's unit moves the signal by no more than the sensitivity, whatever they do."""

import dataclasses
import functools
import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_dp
from beam_dp.jobs.gather import Gatherer
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import read_table
from beam_dp.privacy import noise
from beam_dp.privacy.bounding import ROW, BoundContributions
from tests import support

ALLOWANCE = support.ALLOWANCE
SUM = {"type": "moving_sum", "window": 4}
OUTPUTS = {"all": {"zones": "all", "filter": SUM}, "lab": {"zones": ["lab"], "filter": SUM}}
DESIGNS = [(m, n) for m in ("zfe", "wiener", "output_noise") for n in ("gaussian", "laplace")]


@functools.cache
def plan_for(mechanism, kind, bounds="allowance", day="2024-01-01", zone="UTC", period="3min"):
    privacy = ALLOWANCE if bounds == "allowance" else {"visits_per_zone": 2, "unit": "day"}
    start = pd.Timestamp(day) - pd.Timedelta("1D")
    clock = {"start": str(start), "end": str(start + pd.Timedelta("4D")), "timezone": zone}
    spec = support.make_spec(
        time=clock | {"period": period},
        input={"person": "badge"},
        privacy=privacy | {"noise": kind},
        outputs=OUTPUTS,
    )
    model = support.ar_model(list(spec.zones))
    model = dataclasses.replace(
        model, profile=dataclasses.replace(model.profile, period=spec.time.period)
    )
    return beam_dp.design(spec, model=model, mechanism=mechanism)


def size(prefilter, counts):
    """How far counts move the signal, by plain convolution, in the norm of the noise."""
    total = 0
    for channel in prefilter.channels:
        length = counts.shape[1] + max(len(feed.taps) for feed in channel.feeds)
        moved = np.zeros(length)
        for feed in channel.feeds:
            part = np.convolve(counts[list(feed.zones)].sum(0), feed.taps * 1.0)
            moved[: len(part)] += part
        if prefilter.privacy.noise == "laplace":
            total += np.abs(moved).sum() * noise.laplace_rate(channel.sigma)
        else:
            total += (moved / channel.sigma) @ (moved / channel.sigma)
    return total if prefilter.privacy.noise == "laplace" else total**0.5


def counts_of(plan, frame):
    gathered = Gatherer(plan.spec).add_pieces(read_table(frame, Decoder(plan.spec))).result()
    return gathered.bounded(plan.spec, plan.prefilter).dense(range(3), 0, plan.spec.time.periods)


@pytest.mark.parametrize(("mechanism", "kind"), DESIGNS)
@settings(max_examples=25)
@given(
    events=st.lists(
        st.tuples(st.integers(0, 40), st.integers(0, 2), st.integers(1, 2)), max_size=40
    ),
    cuts=st.sets(st.integers(1, 40), max_size=5),
)
def test_any_split_keeps_what_trying_each_event_keeps(mechanism, kind, events, cuts):
    plan, expected = plan_for(mechanism, kind), np.zeros((3, 3, 41), int)
    for period, zone, person in sorted(events):
        expected[person, zone, period] += 1
        if size(plan.prefilter, expected[person]) > plan.prefilter.shift:
            expected[person, zone, period] -= 1
    rows = np.zeros(len(events), ROW)
    rows["period"], rows["zone"], rows["person"] = np.array(events, int).reshape(-1, 3).T
    rows["count"], bounding = 1, BoundContributions(plan.spec, plan.prefilter)
    usage, kept = bounding.initial_state(), 0
    for low, high in zip([0, *sorted(cuts)], [*sorted(cuts), 41]):
        due = rows[(low <= rows["period"]) & (rows["period"] < high)]
        usage, cells = bounding.step(usage, due[::-1], Counter(), high)
        kept = kept + cells.dense(range(3), 0, 41)
    assert (kept == expected.sum(0)).all()


@pytest.mark.parametrize(("minutes", "kept"), [([0] * 9, 2), (range(0, 1440, 120), 6)])
def test_events_in_one_period_cost_their_square(minutes, kept):
    times = support.START + pd.to_timedelta(list(minutes), "min")
    frame = pd.DataFrame({"time": times, "sensor": "m3", "badge": 1})
    assert counts_of(plan_for("zfe", "gaussian"), frame).sum() == kept
    assert counts_of(plan_for("zfe", "laplace"), frame).sum() == 6


DAYS = [
    ("2024-03-31", "Europe/Berlin", "3min"),
    ("2024-10-27", "Europe/Berlin", "7min"),  # a period holds midnight
    ("2024-09-08", "America/Santiago", "1h"),  # the day has no midnight
    ("2024-04-07", "Australia/Lord_Howe", "1h"),
]


@pytest.mark.parametrize(("day", "zone", "period"), DAYS)
@pytest.mark.parametrize(
    "design",
    [
        ("zfe", "gaussian", "allowance"),
        ("zfe", "laplace", "allowance"),
        ("zfe", "gaussian", "four"),
        ("output_noise", "gaussian", "allowance"),
    ],
    ids="-".join,
)
def test_any_events_of_one_day(design, day, zone, period):
    plan = plan_for(*design, day, zone, period)
    minutes = pd.date_range(
        pd.Timestamp(day, tz="UTC") - pd.Timedelta("1D"), periods=4320, freq="min"
    )
    today = minutes.tz_convert(zone).strftime("%Y-%m-%d") == day
    # The same person is busy on the days around it, right up to midnight.
    edge = np.flatnonzero(np.diff(today))
    near = minutes[[edge[0] - 1, edge[0], edge[1] + 1, edge[1] + 2, *np.flatnonzero(~today)[::97]]]
    others = pd.DataFrame({"time": near, "sensor": "m3", "badge": 7})
    without, own, shifts = counts_of(plan, others), minutes[today], []
    place = st.integers(0, len(own) - 1) | st.sampled_from([0, 1, -2, -1])

    @settings(max_examples=15)
    @given(st.lists(st.tuples(place, st.sampled_from(["m1", "m3", "m4"])), min_size=1, max_size=50))
    def check(events):
        added = pd.DataFrame([(own[i], s, 7) for i, s in events * 2], columns=others.columns)
        change = counts_of(plan, pd.concat([others, added])) - without
        shifts.append(size(plan.prefilter, change))
        assert change.min() == 0 and shifts[-1] <= plan.prefilter.shift

    check()
    assert max(shifts) > 0.7 * plan.prefilter.shift


@pytest.mark.parametrize("bounds", ["allowance", "four"])
def test_a_person_is_forgotten_when_the_unit_ends(bounds):
    plan = plan_for("zfe", "gaussian", bounds, "2024-01-02")
    frame = support.events(900, 960).assign(badge=np.arange(900) % 30)
    rows = Gatherer(plan.spec).add_pieces(read_table(frame, Decoder(plan.spec))).result().rows
    bounding, sizes = BoundContributions(plan.spec, plan.prefilter), []
    usage = bounding.initial_state()
    for first, stop in [(0, 479), (479, 480), (480, 959), (959, 960)]:
        due = rows[(first <= rows["period"]) & (rows["period"] < stop)]
        usage, _ = bounding.step(usage, due, Counter(), stop)
        sizes.append(len(usage))
    assert sizes[0] > 30 < sizes[2] and sizes[1] == sizes[3] == 0


def test_scheduled_runs_keep_what_a_batch_job_keeps(cli, tmp_path):
    changes = {"input": {"person": "badge"}, "privacy": ALLOWANCE, "time": {"end": "2024-01-03"}}
    spec, log = support.write_spec(tmp_path, **changes), support.events(2000, 960)
    log = log.assign(badge=np.arange(2000) % 40).sample(frac=1, random_state=0)
    log.to_csv(tmp_path / "log.csv", index=False)
    job = ["run", spec, "--input", tmp_path / "log.csv", "--insecure-seed", 1, "--output"]
    assert "exceeded a person's bounds" in cli(*job, tmp_path / "batch").err
    for until in ("2024-01-01 03:00", "2024-01-02 02:00", "2024-01-03"):
        cli(*job, tmp_path / "nightly", "--state", tmp_path / "state", "--until", until)
    expected = beam_dp.release(
        beam_dp.design(support.make_spec(**changes)), log[::-1], insecure_seed=1
    )
    support.assert_same_release(tmp_path / "batch", expected)
    support.assert_same_release(tmp_path / "nightly", expected)
    support.write_spec(tmp_path, **changes | {"privacy": ALLOWANCE | {"unit": "week"}})
    late = [*job, tmp_path / "nightly", "--state", tmp_path / "state", "--until", "2024-01-03"]
    assert "privacy.unit changed" in cli(*late, status=2).err


def test_expected_kept_divides_values_and_is_published(cli, tmp_path):
    log = support.events().assign(badge=np.arange(600) % 40)
    plans = [
        beam_dp.design(support.make_spec(input={"person": "badge"}, privacy=ALLOWANCE | more))
        for more in ({}, {"expected_kept": 0.8})
    ]
    plain, scaled = (beam_dp.release(p, log, insecure_seed=1)[["value", "stderr"]] for p in plans)
    assert np.allclose(plain / 0.8, scaled) and plans[1].mse == pytest.approx(plans[0].mse / 0.64)
    assert "divided by 0.8" in plans[1].guarantee
    assert json.loads(json.dumps(plans[1].stated))["expected_kept"] == 0.8


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"privacy": ALLOWANCE}, "needs input.person"),
        ({"privacy": {"allowance": 3}, "input": {"person": "p"}}, "stands in place of this"),
        ({"privacy": {"events_per_visit": None}}, "'events_per_visit' is missing"),
        ({"privacy": {"delta": 0, "noise": "gaussian"}}, "needs a delta above 0"),
        ({"privacy": {"unit": "days"}}, "Did you mean 'day'"),
    ],
)
def test_wrong_specs(changes, words):
    with pytest.raises(beam_dp.BeamDpError, match=words):
        support.make_spec(**changes)
