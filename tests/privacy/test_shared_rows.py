"""One of the many people behind a row moves the signal no further than the guarantee says."""

import dataclasses
import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_dp
from beam_dp.errors import BeamDpError
from beam_dp.jobs.gather import Gatherer
from beam_dp.logs.rows import Decoder
from beam_dp.logs.suspicions import doubts
from beam_dp.logs.tables import read_table
from beam_dp.plan.design import design_for_signal
from beam_dp.privacy import guarantee, shared_rows
from beam_dp.privacy.bounding import BoundContributions
from beam_dp.spec import limits
from tests import support
from tests.privacy.test_allowance import size
from tests.privacy.test_series import CHANGES, MEAN, NOISES, SUM, plan_for, series

REGISTER = {"count": "n", "cumulative": True}
DECIMALS = REGISTER | {"round_counts": True}
WIDE = {"wide": True, "sensor": None}
SKIP = {"count": "n", "on_bad_rows": "skip"}


def counted(plan, readings):
    """The series, from a row for each period."""
    return series(plan, [(t, "m3", n) for t, n in enumerate(readings)], "n")


def assert_covered(plan, without, with_):
    assert size(plan.prefilter, with_ - without) <= plan.prefilter.shift


def gathered(spec, frame):
    return Gatherer(spec).add_pieces(read_table(frame, Decoder(spec))).result()


def warnings(plan, readings):
    times = support.START + support.PERIOD * np.arange(len(readings))
    found = gathered(plan.spec, pd.DataFrame({"time": times, "sensor": "m3", "n": readings}))
    found.bounded(plan.spec)
    return " ".join(doubts(found.notes))


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("kind", [float, str])
def test_one_event_adds_one_to_a_rounded_count(cumulative, kind):
    plan = plan_for({"count": "n", "round_counts": True, "cumulative": cumulative})
    readings = 1.5 * np.arange(16) + 0.5
    for event in range(1, 16):
        added = np.arange(16) >= event if cumulative else np.arange(16) == event
        without, with_ = (counted(plan, map(kind, own)) for own in (readings, readings + added))
        assert (with_ - without)[1].tolist() == (np.arange(16) == event).tolist()


@pytest.mark.parametrize("kind", [float, str])
@pytest.mark.parametrize("factor", [0.5, 0.93, 0.3])
def test_an_event_that_adds_a_fraction_moves_one_rise(factor, kind):
    plan, events = plan_for(DECIMALS, periods=400), 7000 + np.arange(400)
    without = counted(plan, map(kind, factor * events))
    assert set(without[1]) == {0, 1}
    assert abs(without.sum() - 399 * factor) < 4 * np.sqrt(399 * factor * (1 - factor))
    for event in range(1, 9):
        moved = counted(plan, map(kind, factor * (events + (events >= events[event])))) - without
        assert moved[1, event] in (0, 1) and np.abs(moved).sum() == moved[1, event]


def test_a_wide_table_of_registers_keeps_its_decimals():
    times, readings = support.START + support.PERIOD * np.arange(3), [0.7, 2.7, 5.7]
    frame = pd.DataFrame({"time": times, "m1": [0.4, 0.4, 1.4], "m3": readings})
    spec = plan_for(DECIMALS | WIDE | {"count": None}).spec
    counts = gathered(spec, frame).bounded(spec).dense(range(2), 0, 3)
    assert counts.tolist() == [[0, 0, 1], [0, 2, 3]]


@pytest.mark.parametrize("typed", [False, True], ids=["text", "timestamps"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "America/New_York"])
@pytest.mark.parametrize("season", ["autumn", "spring"])
def test_a_register_in_local_time_across_a_change_of_the_clocks(season, zone, typed):
    days = {"autumn": ("10-27", "11-03"), "spring": ("03-31", "03-10")}[season]
    day = f"2024-{days[zone.startswith('America')]}"
    time = {"start": day, "end": f"{day} 06:00", "period": "10min", "timezone": zone}
    plan = beam_dp.design(
        support.make_spec(input=REGISTER, time=time, outputs=SUM, privacy={"events_per_visit": 1})
    )
    # In spring, a device that changes its clock late writes the hour that does not exist.
    times = pd.date_range(day, periods=30, freq="10min", tz=zone if season == "autumn" else None)
    times = times.tz_localize(None)

    def counts(readings):
        frame = pd.DataFrame({"time": times if typed else times.astype(str), "n": readings})
        cells = gathered(plan.spec, frame.assign(sensor="m3")).bounded(plan.spec)
        return cells.dense(range(len(plan.spec.zones)), 0, plan.spec.time.periods)

    readings = 500 + 3 * np.arange(30)
    assert counts(readings).sum() == 3 * 29
    for event in range(1, 30):
        moved = counts(readings + (np.arange(30) >= event)) - counts(readings)
        assert np.abs(moved).sum() == 1


def test_readings_at_one_instant_with_a_reset_among_them():
    plan, read_at = plan_for(REGISTER | {"max_count": 50}), [0, 3, 6, 6, 6, 9, 12]
    for event, reset in itertools.product(range(7), range(1, 8)):
        rises = np.array([[9, 1, 4, 3, 40, 40, 3]] * 2)
        rises[1, event] += 1
        readings = np.hstack([rises[:, :reset].cumsum(1), rises[:, reset:].cumsum(1)])
        logs = ([(t, "m3", n) for t, n in zip(read_at, own)] for own in readings)
        without, with_ = (series(plan, log, "n") for log in logs)
        assert sorted((with_ - without)[with_ != without]) in ([], [1], [-1], [-1, 1])


@pytest.mark.parametrize(
    ("readings", "options", "expected", "warning"),
    [
        ([48214, 48231, 0, 48260, 48272], {}, [0, 17, 0, 29, 12], "a false reading"),
        ([900, 7, 0, 0, 900, 0, 905], {}, [0, 0, 0, 0, 0, 0, 5], "a false reading"),
        ([900, 0, 0, 400, 950], {}, [0, 0, 0, 400, 550], ""),
        ([5000, 3000, 3000, 0, 3010], {}, [0, 0, 0, 0, 10], "a false reading"),
        ([3, 0, 0, 4, 6], {}, [0, 0, 0, 4, 2], "taken for a reset"),
        ([30, 0, 34], {"max_count": 20}, [0, 0, 4], "a false reading"),
        ([900, 0, 950], {"max_count": 2000}, [0, 0, 950], ""),
    ],
)
def test_a_dropout_is_told_from_a_reset(readings, options, expected, warning):
    plan = plan_for(REGISTER | options)
    assert counted(plan, readings)[1, : len(readings)].tolist() == expected
    said = warnings(plan, readings)
    assert warning in said if warning else not said


@NOISES
def test_one_event_on_a_register_with_any_dropouts(noise):
    plan, true = plan_for(REGISTER, noise=noise), 5000 + np.array([0, 4, 4, 9, 30, 30])
    for out in itertools.product([False, True], repeat=5):
        without = counted(plan, np.where([False, *out], 0, true))
        for event in (0, 2, 4):
            with_ = counted(plan, np.where([False, *out], 0, true + (np.arange(6) >= event)))
            assert_covered(plan, without, with_)


def test_one_event_on_a_register_with_resets_and_dropouts():
    """Each reset starts it again from a lower level, as where a part of the counter is replaced."""
    plan, between = plan_for(REGISTER), np.arange(7)
    for happenings in itertools.product(["quiet", "reset", "out"], repeat=4):
        is_out, is_reset = (np.array([0, *happenings, 0, 0]) == each for each in ("out", "reset"))
        epoch = is_reset.cumsum()
        true = 9000 - 2000 * epoch + 10 * (between == 6)
        without = counted(plan, true * ~is_out)
        for event in (1, 2, 3):
            added = (between >= event) & (epoch == epoch[event])
            assert_covered(plan, without, counted(plan, (true + added) * ~is_out))


@pytest.mark.parametrize("source", [DECIMALS, CHANGES], ids=["register", "changes"])
def test_any_split_of_a_sequence_gives_the_same_counts(source):
    spec = plan_for(source, periods=6).spec
    row = st.tuples(
        st.integers(-3, 5),
        st.sampled_from(["m1", "m3"]),
        st.sampled_from([0, 7.3, 300, 500.4, 500.9, 900]),
    )

    @settings(max_examples=40)
    @given(st.lists(row, min_size=1, max_size=14), st.sets(st.integers(1, 5)))
    def check(rows, cuts):
        frame = pd.DataFrame(rows, columns=["time", "sensor", "n"])
        frame["time"] = support.START + support.PERIOD * frame["time"]
        frame["state"] = np.where(frame["n"] > 100, "ON", "OFF")
        whole = gathered(spec, frame).bounded(spec).dense(range(3), 0, 6)
        bound, total = BoundContributions(spec), 0
        state = bound.initial_state()
        for first, stop in itertools.pairwise([0, *sorted(cuts), 6]):
            gatherer = Gatherer(spec, spec.time.instant(first), spec.time.instant(stop))
            for half in (frame[::2], frame[1::2]):
                gatherer.add_pieces(read_table(half, Decoder(spec)))
            state, cells = bound.step(state, gatherer.result().rows, Counter(), stop)
            total += cells.dense(range(3), 0, 6)
        assert np.array_equal(total, whole)

    check()


@pytest.mark.parametrize("source", [REGISTER, CHANGES], ids=["register", "changes"])
def test_a_history_is_thinned_out_alike_in_any_batches(source):
    spec, rng = plan_for(source).spec, np.random.default_rng(0)
    for _ in range(30):
        periods = np.append(rng.integers(-6, 0, 14), [0, 0])
        frame = pd.DataFrame({"time": support.START + support.PERIOD * periods})
        frame = frame.assign(sensor=["m1", "m3"] * 8, n=rng.choice([0, 300, 600, 900], 16))
        frame["state"] = np.where(frame["n"] > 300, "ON", "OFF")
        gatherer = Gatherer(spec)
        for _, batch in frame.groupby(rng.integers(0, 3, 16)):
            gatherer.add_pieces(read_table(batch, Decoder(spec)))
        split, whole = (
            each.bounded(spec).dense(range(2), 0, 1)
            for each in (gatherer.result(), gathered(spec, frame))
        )
        assert np.array_equal(split, whole)


@pytest.mark.parametrize(("source", "count", "rows"), [(REGISTER, 6, 5), (CHANGES, 1, 2)])
def test_little_of_a_long_history_is_kept(source, count, rows):
    readings = [*range(5000), 0, 0, 5005]  # a dropout lies across the start
    times = support.START + support.PERIOD * np.arange(-5002, 1)
    frame = pd.DataFrame({"time": times, "sensor": "m3", "n": readings})
    frame["state"] = np.where(frame["n"] > 0, "ON", "OFF")
    found = gathered(spec := plan_for(source).spec, frame)
    assert (found.bounded(spec).count.tolist(), len(found.rows)) == ([count], rows)


@pytest.mark.parametrize("cut", range(1, 6))
def test_the_state_keeps_each_level_that_a_register_fell_from(cut):
    spec, readings = plan_for(REGISTER).spec, [5000, 3000, 3000, 800, 0, 3010]
    times = support.START + support.PERIOD * np.arange(6)
    rows = gathered(spec, pd.DataFrame({"time": times, "sensor": "m3", "n": readings})).rows
    bound = BoundContributions(spec)
    state, _ = bound.step(bound.initial_state(), rows[:cut], Counter())
    state, cells = bound.step(state, rows[cut:], Counter())
    assert cells.count.tolist() == [10] and state["visits"].tolist() == [3010]


@pytest.mark.parametrize("count", ['"1,000"', "1.000"])
@pytest.mark.parametrize("source", [SKIP, WIDE | {"on_bad_rows": "skip"}])
def test_a_count_that_may_mean_thousands_is_never_skipped(count, source, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text(f"time,sensor,n,m3\n2024-01-01,m3,5,5\n2024-01-01,m3,{count},{count}\n")
    with pytest.raises(BeamDpError, match=r"log\.csv.*input\.thousands.*never skipped"):
        support.read_counts(support.make_spec(input=source), log)
    stated = source | {"thousands": "comma" if "," in count else "point"}
    assert support.read_counts(support.make_spec(input=stated), log).sum() == 1005
    assert "<5" in guarantee.cautions(support.make_spec(input=source))[0]


def test_a_table_stops_at_such_a_count_too():
    with pytest.raises(BeamDpError, match="never skipped"):
        counted(plan_for(SKIP), ["999", "1,000"])


def test_a_row_of_one_person_is_skipped_whatever_its_count(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("time,sensor,n,p\n2024-01-01,m3,1,a\n2024-01-01,m3,1.000,b\n")
    spec = support.make_spec(input=SKIP | {"person": "p"})
    assert support.read_counts(spec, log).sum() == 1 and not guarantee.cautions(spec)


def test_a_point_that_may_mark_thousands_is_doubted():
    plan = plan_for({"count": "n", "round_counts": True})
    assert "input.thousands" in warnings(plan, ["999", "1.000"])
    assert not warnings(plan, ["999.250", "1.000"])


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({}, limits.COUNT),
        ({"max_count": 5000}, limits.REGISTER),
        ({"value": "v"}, limits.VALUE_COUNT),
    ],
)
def test_no_row_vanishes_at_the_limit_on_counts(options, limit, kind):
    plan = plan_for(SKIP | options, **({"value_range": [0, 9]} if "value" in options else {}))
    for edge in (limit // 2, limit):
        rows = [(t, "m3", kind(edge + t - 2), 1) for t in range(6)]
        assert np.abs(np.diff(series(plan, rows, "n", "v")[1, :6])).max() <= 1


@NOISES
def test_a_reused_id_moves_a_value_no_further_than_an_event(noise):
    plan = plan_for({"value": "v", "id": "i"}, outputs=MEAN, noise=noise, value_range=[0, 100])
    for *others, own in itertools.product([0, 40, 70, 100], repeat=3):
        rows = [(0, "m3", value, "same") for value in (*others, own)]
        assert_covered(plan, series(plan, rows[:-1], "v", "i"), series(plan, rows, "v", "i"))
    copies = [(0, "m3", 70, "a"), (0, "m3", 70, "a"), (0, "m3", 20, "b")]
    assert np.array_equal(series(plan, copies, "v", "i"), series(plan, copies[1:], "v", "i"))


MEANS = {"count": "n", "value": "v"}


@pytest.mark.parametrize("options", [{}, {"max_count": 201}])
def test_means_of_many_people_are_refused_unless_the_bounds_cover_a_row(options):
    with pytest.raises(BeamDpError, match="a value is the mean of many people"):
        plan_for(MEANS | options, outputs=MEAN, value_range=[0, 130], events_per_visit=400)


@NOISES
def test_bounds_that_cover_a_row_cover_any_change_of_its_mean(noise):
    privacy = {"noise": noise, "value_range": [0, 130], "events_per_visit": 400}
    plan = plan_for(MEANS | {"max_count": 200}, outputs=MEAN, **privacy)
    for n, before, after in itertools.product([1, 199, 20_000], [-5, 60.04], [60.05, 999]):
        logs = [(0, "m3", n, before)], [(0, "m3", n + 1, after)]
        assert_covered(plan, *(series(plan, log, "n", "v") for log in logs))


@pytest.mark.parametrize("mean", ["0,999", "1,000", "NaN", ""])
def test_a_mean_that_is_not_published_cannot_remove_its_row(mean):
    plan = plan_for(MEANS | SKIP, value_range=[0, 130])
    assert series(plan, [(0, "m3", 200, mean)], "n", "v")[1, 0] == 200


def test_following_the_advice_on_means_gives_the_means():
    times = support.START + support.PERIOD * np.arange(2)
    frame = pd.DataFrame({"time": times, "sensor": "m3", "n": [200, 50], "v": [60.5, 81]})
    privacy = {"epsilon": 1e5, "noise": "laplace", "value_range": [0, 130], "events_per_visit": 400}
    outputs = {"speed": {"zones": ["lab"], "statistic": "mean", "filter": {"type": "count"}}}
    spec = support.make_spec(input=MEANS | {"max_count": 200}, privacy=privacy, outputs=outputs)
    values = beam_dp.release(beam_dp.design(spec), frame, insecure_seed=1)["value"]
    assert values[:2].tolist() == pytest.approx([60.5, 81], abs=0.2)


def test_a_release_of_means_that_has_begun_goes_on_with_one_caution(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = support.write_spec(tmp_path, input=MEANS, outputs=MEAN, privacy={"value_range": [0, 9]})
    support.events().assign(n=3, v=4).to_csv("log.csv", index=False)
    words = "run", path, "--input", "log.csv", "--output", "out", "--state", "state"
    words += "--save-signal", "signal", "--until"
    with monkeypatch.context() as earlier:  # which accepted such a spec
        earlier.setattr(shared_rows, "faults", lambda _: iter(()))
        cli(*words, "2024-01-01 03:00")
    assert cli(*words, "2024-01-01 06:00").err.count("The guarantee does not hold") == 1
    said = cli("apply", path, "--signal", "signal", "--output", "again").err
    assert said.count("The guarantee does not hold") == 1


def test_the_library_gives_that_caution_too(caplog):
    plan = plan_for({"value": "v"}, outputs=MEAN, value_range=[0, 130])
    spec = dataclasses.replace(plan.spec, input=dataclasses.replace(plan.spec.input, count="n"))
    stored = beam_dp.Spec.from_dict(spec.to_dict())
    assert design_for_signal(stored, plan.prefilter, "zfe", None, None).rmse == plan.rmse
    assert caplog.text.count("The guarantee does not hold") == 1


@pytest.mark.parametrize(
    ("source", "key"),
    [
        ({"count": "n", "where": {"N": [500]}}, "where"),
        ({"count": "n", "id": "n"}, "id"),
        ({"count": "n", "sensor": ["site", "n"]}, "sensor"),
        (WIDE | {"id": "m1"}, "id"),
        (REGISTER | {"where": {"n": [1]}}, "where"),
    ],
)
def test_a_count_must_not_decide_where_its_row_goes(source, key):
    with pytest.raises(BeamDpError, match=f"input.{key}: the column"):
        plan_for(source)


def test_where_may_keep_counts_that_one_person_could_make():
    plan = plan_for({"count": "n", "where": {"n": [1]}})
    assert counted(plan, [0, 1, 2])[1, :3].tolist() == [0, 1, 0]
