from collections import Counter

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import beam_dp
from beam_dp.jobs.gather import Gatherer
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import read_table
from beam_dp.privacy.bounding import ROW, BoundContributions, to_rows
from beam_dp.privacy.counting import Locator
from tests import support


def one_at_a_time(rows, visits, gap, zones, events):
    kept, history = np.zeros((3, 20), int), {}
    for (period, zone, person), count in sorted(rows.items()):
        own = history.setdefault(person, {})
        if zone not in own and len(own) >= zones:
            continue
        times = own.setdefault(zone, [])
        if len(times) < visits and (not times or period - times[-1] >= gap):
            times.append(period)
            kept[zone, period] += min(count, events)
    return kept


@given(
    st.lists(st.tuples(st.integers(0, 19), st.integers(0, 2), st.integers(1, 3)), max_size=80),
    st.integers(1, 4), st.integers(1, 5), st.integers(1, 3), st.sets(st.integers(1, 19)),
)  # fmt: skip
def test_any_split_equals_a_plain_loop(events, visits, gap, zones, cuts):
    privacy = {"visits_per_zone": visits, "min_gap": gap, "zones_per_person": zones}
    outputs = {"y": {"zones": "all", "filter": {"type": "count"}}}
    bounding = BoundContributions(
        support.make_spec(input={"person": "p"}, privacy=privacy, outputs=outputs)
    )
    rows = np.array(
        [(bytes([person]), zone, period, b"", 0, 1, period, 0) for period, zone, person in events],
        ROW,
    )
    usage, kept = bounding.initial_state(), 0
    for low, high in zip([0, *sorted(cuts)], [*sorted(cuts), 20]):
        usage, cells = bounding.step(
            usage, rows[(low <= rows["period"]) & (rows["period"] < high)], Counter()
        )
        kept = kept + cells.dense(range(3), 0, 20)
    assert (kept == one_at_a_time(Counter(events), visits, gap, zones, 2)).all()


def gather(spec, frame):
    return Gatherer(spec).add_pieces(read_table(frame, Decoder(spec))).result()


def counts_of(spec, frame):
    return gather(spec, frame).bounded(spec).dense(range(len(spec.zones)), 0, spec.time.periods)


def test_removing_any_one_bike_stays_within_the_bounds():
    document = support.real_spec("citibike").to_dict()
    document["input"]["person"] = "Bike ID"
    document["privacy"] |= {"visits_per_zone": 5, "min_gap": "1d", "zones_per_person": 2}
    spec = beam_dp.Spec.from_dict(document)
    bounding, rows = (
        BoundContributions(spec),
        gather(spec, pd.read_csv(support.real_log("citibike"))).rows,
    )

    def bounded(some):
        return bounding.step(bounding.initial_state(), some, Counter())[1].dense(
            range(4), 0, spec.time.periods
        )

    everyone, bikes = bounded(rows), np.unique(rows["person"])
    assert len(bikes) == 286 and 0 < everyone.sum() < len(rows)
    for bike in bikes:
        change = everyone - bounded(rows[rows["person"] != bike])
        assert change.min() == 0 and change.max() == 1
        assert change.any(axis=1).sum() <= 2 and change.sum(axis=1).max() <= 5
        assert all((np.diff(np.flatnonzero(row)) >= 96).all() for row in change)


def test_one_person_under_several_spellings_has_one_allowance():
    log = support.events(4, 1, sensors=["m3"]).assign(badge=["7", "007", "7.0", " 7"])
    source = {"person": "badge", "ignore_zeros": True}
    assert counts_of(support.make_spec(input=source), log).sum() == 2


def test_debounce_keeps_one_event_per_sensor_and_slot():
    spec, log = support.make_spec(input={"debounce": "30s"}), support.events(3000)
    thinned = log.assign(time=log["time"].dt.floor("30s")).drop_duplicates()
    assert len(thinned) < 2500
    assert (counts_of(spec, log) == counts_of(support.make_spec(), thinned)).all()


def test_one_event_cannot_set_off_a_chain_under_debounce():
    spec = support.make_spec(input={"debounce": "30s"})
    log = pd.DataFrame(
        {"time": support.START + pd.to_timedelta(np.arange(500) * 20, "s"), "sensor": "m1"}
    )
    assert np.abs(counts_of(spec, log) - counts_of(spec, log[1:])).sum() <= 1


def test_ids_are_compared_within_a_sensor():
    log = pd.DataFrame({"time": support.START, "sensor": ["m1", "m1", "m2", "m1", "m1"]})
    spec = support.make_spec(input={"id": "number"})
    assert counts_of(spec, log.assign(number=["1", "1", "1", "", ""])).sum() == 4


def test_ids_and_debounce_both_apply():
    seconds, numbers = [0, 40, 41, 70, 100], ["1", "1", "2", "3", ""]
    log = pd.DataFrame({"time": support.START + pd.to_timedelta(seconds, "s"), "number": numbers})
    spec = support.make_spec(input={"id": "number", "debounce": "30s"})
    assert counts_of(spec, log.assign(sensor="m1")).sum() == 4
    assert counts_of(spec, log.assign(sensor="m1", number="1")).sum() == 1
    assert counts_of(spec, log.assign(sensor="m1", time=support.START)).sum() == 1


def test_a_zone_that_feeds_no_output_uses_up_no_bounds():
    spec = support.make_spec(input={"person": "badge"}, privacy={"zones_per_person": 1})
    log = pd.DataFrame({"time": ["2024-01-01 01:00", "2024-01-01 02:00"], "sensor": ["m4", "m3"]})
    plan, log = beam_dp.design(spec), log.assign(badge=1)
    support.assert_same_release(
        *(beam_dp.release(plan, some, insecure_seed=1) for some in (log, log[1:]))
    )
    assert counts_of(spec, log).sum(axis=1).tolist() == [0, 1, 0]


@given(
    st.lists(st.tuples(*[st.integers(0, n) for n in (30, 2, 2, 3)]), min_size=1, max_size=60),
    st.sampled_from([{}, {"count": "n"}, {"value": "v"}, {"count": "n", "value": "v"}]),
    st.sampled_from(["3min", "7h"]),
)
def test_merging_a_batch_keeps_what_its_single_events_keep(events, source, period):
    """A period of seven hours spans midnight, so it has events of two units."""
    hour, sensor, person, count = np.array(events).T
    log = pd.DataFrame({"time": support.START + pd.to_timedelta(hour, "h"), "p": person})
    log = log.assign(sensor=[f"m{s + 1}" for s in sensor], n=count, v=hour + count)
    privacy = {"unit": "day"} | ({"value_range": [0, 40]} if "value" in source else {})
    clock = {"period": period, "end": "2024-01-03"}
    outputs = {"y": {"zones": "all", "filter": {"type": "count"}}}
    outputs["y"]["statistic"] = "sum" if "value" in source else "count"
    spec = support.make_spec(
        input={"person": "p"} | source, privacy=privacy, time=clock, outputs=outputs
    )
    (piece,), bounding = read_table(log, Decoder(spec)), BoundContributions(spec)
    single, merged = (
        bounding.step(bounding.initial_state(), rows, Counter())[1].dense(
            range(len(spec.series)), 0, 960
        )
        for merge in (False, True)
        for rows in [to_rows(piece.decoded.events, Locator(spec), spec, merge)]
    )
    assert (single == merged).all()
