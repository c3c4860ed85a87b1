"""Brute force for the sensitivities of registers, changes, values and totals."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_dp
from beam_dp.jobs.gather import Gatherer
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import read_table
from tests import support
from tests.privacy.test_allowance import size

SUM = support.one_output({"type": "moving_sum", "window": 3}, "each")
NOISES = pytest.mark.parametrize("noise", ["gaussian", "laplace"])
CHANGES = {"where": {"state": "ON"}, "changes": True}


def plan_for(source, periods=16, outputs=SUM, **privacy):
    privacy = {"events_per_visit": 1, "zones_per_person": 1} | privacy
    return beam_dp.design(
        support.make_spec(
            input=source, privacy=privacy, outputs=outputs, time=support.end_after(periods)
        )
    )


def series(plan, rows, *columns):
    frame = pd.DataFrame(rows, columns=["time", "sensor", *columns])
    frame["time"] = support.START + support.PERIOD * frame["time"].astype(float)
    spec = plan.spec
    gathered = Gatherer(spec).add_pieces(read_table(frame, Decoder(spec))).result()
    return gathered.bounded(spec, plan.prefilter).dense(
        range(len(spec.series)), 0, spec.time.periods
    )


@NOISES
def test_one_event_on_a_register_with_any_reset(noise):
    plan, shifts = plan_for({"count": "n", "cumulative": True, "max_count": 9}, noise=noise), []
    read_at = [0, 1, 2, 5, 6, 12]
    for event, reset in itertools.product(range(1, 6), range(1, 7)):
        rises = np.array([[0, 1, 4, 8, 12, 3]] * 2)
        rises[1, event] += 1
        readings = np.hstack([rises[:, :reset].cumsum(1), rises[:, reset:].cumsum(1)])
        without, with_ = (
            series(plan, [(t, "m3", n) for t, n in zip(read_at, own)], "n") for own in readings
        )
        shifts.append(size(plan.prefilter, with_ - without))
    assert 0.9 * plan.prefilter.shift < max(shifts) <= plan.prefilter.shift
    assert series(plan, [(0, "m3", 7), (1, "m3", 50), (2, "m3", 3), (3, "m3", 5)], "n")[
        1, :4
    ].tolist() == [0, 9, 0, 2]


@NOISES
def test_any_row_among_any_states(noise):
    plan, shifts = plan_for(CHANGES, noise=noise), []
    for states in itertools.product(["ON", "OFF"], repeat=3):
        for times in ([1, 4, 9], [4, 4, 9], [1, 4, 4]):
            rows = [(time, "m3", state) for time, state in zip(times, states)]
            without = series(plan, rows, "state")
            for added in itertools.product([0, 2, 4, 12], ["m3"], ["ON", "OFF"]):
                shifts.append(size(plan.prefilter, series(plan, [*rows, added], "state") - without))
    assert 0.9 * plan.prefilter.shift < max(shifts) <= plan.prefilter.shift


@pytest.mark.parametrize(
    "source", [CHANGES, {"count": "n", "cumulative": True}], ids=["changes", "register"]
)
def test_sequences_across_files_and_scheduled_runs(source, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    support.write_spec(
        tmp_path,
        input=source,
        privacy={"epsilon": 1e7},
        outputs=support.one_output({"type": "count"}),
        time={"start": "2024-01-01 00:30"},
    )
    log, rng = support.events().drop_duplicates("time"), np.random.default_rng(0)
    log = log.assign(state=rng.choice(["ON", "OFF"], len(log)), n=rng.integers(0, 9, len(log)))
    log["n"] = log.groupby("sensor")["n"].cumsum() + 2**40
    is_on = log["state"] == "ON"
    counted = (
        is_on & ~is_on.groupby(log["sensor"]).shift(fill_value=False)
        if "changes" in source
        else log.groupby("sensor")["n"].diff()
    )
    expected = (
        counted.groupby(log["time"].dt.floor("3min"))
        .sum()
        .reindex(support.START + support.PERIOD * np.arange(10, 120), fill_value=0)
    )
    for name, rows in log.sample(frac=1, random_state=0).groupby(
        [log["time"].dt.hour // 2, log.index % 2]
    ):
        rows.to_csv("{}-{}.csv".format(*name))
    cli("run", "spec.yaml", "--input", "*.csv", "--output", "once")
    for part in range(3):
        cli(
            "run",
            "spec.yaml",
            "--input",
            f"{part}-*.csv",
            "--output",
            "nightly",
            "--state",
            "state",
            "--until",
            f"2024-01-01 0{2 * part + 2}:00",
        )
    for folder in ("once", "nightly"):
        assert pd.read_parquet(folder)["value"].round().tolist() == expected.tolist()


TOTALS = {f"y{n}": {"zones": ["lab"], "filter": {"type": "total", "per": n}} for n in (3, 9)}
MEAN = {"y": {"zones": "each", "filter": {"type": "moving_sum", "window": 3}, "statistic": "mean"}}
BOUNDS = [
    {"visits_per_zone": 5},
    {"visits_per_zone": 3, "min_gap": 2, "events_per_visit": 2},
    support.ALLOWANCE | {"zones_per_person": None},
]


@NOISES
@pytest.mark.parametrize("bounds", BOUNDS, ids=["visits", "gaps", "allowance"])
@pytest.mark.parametrize("outputs", [TOTALS, MEAN], ids=["totals", "mean"])
def test_any_events_and_values_of_one_person(outputs, bounds, noise):
    plan = plan_for(
        {"person": "p", "value": "v"}, 36, outputs, noise=noise, value_range=[-3, 50], **bounds
    )
    shifts = []

    def check(events):
        shifts.append(
            size(plan.prefilter, series(plan, [(t, s, 1, v) for t, s, v in events], "p", "v"))
        )
        assert shifts[-1] <= plan.prefilter.shift

    event = st.tuples(st.integers(0, 12), st.sampled_from(["m1", "m3"]), st.floats(-1e9, 1e9))
    settings(max_examples=15)(given(st.lists(event, min_size=1, max_size=30))(check))()
    for step in (1, 2, 6):
        check([(t, "m3", 99) for t in range(0, 36, step)] * 2)
    assert max(shifts) > 0.7 * plan.prefilter.shift
