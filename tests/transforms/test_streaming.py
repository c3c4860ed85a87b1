import json
from collections import Counter
from types import SimpleNamespace

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.utils.timestamp import Timestamp

import beam_dp
from beam_dp import Event
from beam_dp.privacy import bounding
from beam_dp.transforms import count
from beam_dp.transforms.runtime import bags, closing, keyed_step, metrics
from beam_dp.transforms.runtime.messages import FOR_EVER, Message, Start, to_key
from beam_dp.transforms.sources.broker import Reached
from tests import support
from tests.support import PERIOD, START, assert_same_release
from tests.transforms.recording import Recorder

PERIODS = 8


def make_plan(mechanism=None, model=None, **changes):
    time = support.end_after(PERIODS) | {"lateness": "1min"} | changes.pop("time", {})
    return beam_dp.design(support.make_spec(time=time, **changes), mechanism=mechanism, model=model)


def instant(periods):
    return (START + periods * PERIOD).timestamp()


def play(plan, script, folder=None, **write):
    """Runs a script of watermarks (in periods) and lists of elements."""
    stream = Stream(coder=beam.coders.PickleCoder())
    for step in script:
        if isinstance(step, list):
            stream.add_elements(step)
        else:
            stream.advance_watermark_to(instant(step))
    rows, dead = Recorder(), Recorder()
    pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True))
    events = pipeline | stream.advance_watermark_to_infinity()
    result = events | beam_dp.PrivateFilter(plan, insecure_seed=7, dead_letters=dead.sink())
    result | "Rows" >> rows.sink()
    if folder:
        result | beam_dp.WriteRelease(folder, plan, **write)
    notes = Counter()
    with metrics.listening(notes.update):
        pipeline.run().wait_until_finish()
    return SimpleNamespace(
        frame=rows.frame(), stamps=rows.timestamps, dead=dead.elements, notes=notes
    )


def as_events(frame):
    return [Event(**row) for row in frame.to_dict("records")]


def batch(plan, frame):
    return beam_dp.release(plan, frame, insecure_seed=7)


def in_step(frame):
    """Each period's events, shuffled, arrive after its end but within the lateness."""
    script = []
    for period in range(PERIODS):
        own = frame[(frame["time"] - START) // PERIOD == period].sample(frac=1, random_state=0)
        script += [period + 1.2, as_events(own)] if len(own) else [period + 1.2]
    return script


@pytest.mark.parametrize(
    "mechanism", ["zfe", "adaptive", "wiener", "decision_feedback", "input_noise", "output_noise"]
)
def test_every_mechanism_gives_the_batch_values(mechanism, tmp_path):
    model = support.ar_model(["lobby", "lab", "attic"], mean=2, variance=1, correlation=0.3)
    settings = {"delay": 2, "weighting": "unweighted", "decisions": "soft"}
    plan = beam_dp.design(
        support.make_spec(
            time=support.end_after(PERIODS) | {"lateness": "1min"}, mechanism=settings
        ),
        model=model,
        mechanism=mechanism,
    )
    log = support.events(60, PERIODS)
    assert_same_release(
        play(plan, in_step(log), tmp_path, periods_per_file=3).frame, batch(plan, log)
    )
    assert_same_release(tmp_path, batch(plan, log))
    assert len(list(tmp_path.glob("*.parquet"))) == 3
    assert json.loads((tmp_path / "_release.json").read_text())["periods"] == PERIODS


def test_events_out_of_order_and_one_leap_of_the_watermark():
    plan, log = make_plan(), support.events(60, PERIODS)
    backwards = as_events(log)[::-1]
    assert_same_release(play(plan, [0, backwards[:30], backwards[30:]]).frame, batch(plan, log))


@pytest.mark.parametrize("privacy", [support.ALLOWANCE, {"unit": "day", "visits_per_zone": 2}])
def test_a_unit_renews_at_midnight_in_any_order_of_arrival(privacy):
    zone = {"timezone": "Asia/Kathmandu"}
    shift = pd.Timedelta("18h") + 2 * PERIOD  # its midnight falls three periods on
    zone |= {"start": str(START + shift), "end": str(START + shift + PERIODS * PERIOD)}
    plan = make_plan(time=zone, input={"person": "person"}, privacy=privacy)
    log = support.events(200, PERIODS).assign(person=np.arange(200) % 3)
    script = [
        step + shift / PERIOD
        if not isinstance(step, list)
        else [event._replace(time=event.time + shift) for event in step]
        for step in in_step(log)
    ]
    result = play(plan, script)
    assert_same_release(result.frame, batch(plan, log.assign(time=log["time"] + shift)))
    whole = make_plan(time=zone, input={"person": "person"}, privacy=privacy | {"unit": "release"})
    assert 0 < result.notes["over_bounds"] < play(whole, script).notes["over_bounds"]


@pytest.mark.parametrize("alone", [False, True])
def test_totals_means_and_outages(alone, tmp_path):
    outputs = {
        "mean": {"zones": "all", "filter": {"type": "total", "per": 4}, "statistic": "mean"},
        "other": {
            "zones": ["lab"],
            "filter": {"type": "total", "per": 2} if alone else {"type": "count"},
        },
    }
    plan = make_plan(
        input={"value": "speed"},
        privacy={"value_range": [0, 9], "epsilon": 50},
        outputs=outputs,
        outages=[{"sensor": "m3", "start": "2024-01-01 00:06", "end": "2024-01-01 00:13"}],
    )
    log = support.events(200, PERIODS).assign(speed=np.arange(200) % 10)
    script = [1, log[100:].to_dict("records"), 1.1, log[:100].to_dict("records")]
    expected = batch(plan, log)
    assert_same_release(play(plan, script, tmp_path).frame, expected)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path), expected)
    assert expected["value"].isna().any() and len(expected) == (6 if alone else 10)


def test_a_register_that_was_read_before_the_start():
    plan = make_plan(input={"count": "count", "cumulative": True}, privacy={"epsilon": 1e6})
    log = pd.DataFrame(
        {"time": START + PERIOD * np.arange(-2, 8), "sensor": "m3", "count": np.arange(10) ** 2}
    )
    assert_same_release(play(plan, [0, as_events(log)[::-1]]).frame, batch(plan, log))
    assert batch(plan, log)["value"][0] == pytest.approx((4 - 1) / 20, abs=0.01)


def test_late_events_are_dropped_and_counted():
    plan, log = make_plan(), support.events(30, PERIODS)
    result = play(
        plan, [0, as_events(log), 2.4, [Event("m1", instant(1.5)), Event("m3", instant(0))]]
    )
    assert_same_release(result.frame, batch(plan, log))
    assert result.notes["late"] == 2


def test_copies_with_one_id_count_once():
    plan, log = make_plan(), support.events(30, PERIODS)
    events = as_events(log.assign(id=range(30)))
    result = play(plan, [0, events, events[:10], 0.5, events[5:12]])
    assert_same_release(result.frame, batch(plan, log))
    assert result.notes["repeated"] == 17


def test_silence_is_published_at_the_same_times_as_a_crowd():
    plan, log = make_plan(), support.events(60, PERIODS)
    silent, busy = play(plan, in_step(log[:0])), play(plan, in_step(log))
    assert_same_release(silent.frame, batch(plan, log[:0]))
    closes = [Timestamp(instant(p + 1) + 60) for p in range(PERIODS) for _ in plan.spec.outputs]
    assert sorted(silent.stamps) == sorted(busy.stamps) == closes


def test_events_after_an_idle_stretch():
    plan, log = make_plan(), support.events(80, PERIODS)
    early, late = log[log["time"] < START + PERIOD], log[log["time"] >= START + 7 * PERIOD]
    result = play(plan, [0, as_events(early), 7, as_events(late)])
    assert_same_release(result.frame, batch(plan, pd.concat([early, late])))


def test_bad_elements_become_dead_letters():
    plan, log = make_plan(), support.events(20, PERIODS)
    good = [json.dumps({"time": str(row.time), "sensor": row.sensor}) for row in log.itertuples()]
    bad = [
        b"\xff{",
        "[1]",
        '{"sensor": "m1"}',
        '{"sensor": {"a": 1}, "time": "2024-01-01"}',
        '{"sensor": "\\ud800", "time": 1e999}',
    ]
    result = play(plan, [0, bad[:2] + good + bad[2:]])
    assert_same_release(result.frame, batch(plan, log))
    causes = [json.loads(letter)["cause"] for letter in result.dead]
    assert len(causes) == result.notes["bad_rows"] == 5
    assert any("time in 'time' is missing" in cause for cause in causes)


def test_a_persons_bounds_hold_across_periods():
    privacy = {"visits_per_zone": 2, "min_gap": "6min", "zones_per_person": 2}
    plan = make_plan(input={"person": "person"}, privacy=privacy)
    log = support.events(200, PERIODS, sensors=["m1", "m3"]).assign(person=np.arange(200) % 11)
    result = play(plan, in_step(log))
    assert_same_release(result.frame, batch(plan, log))
    assert result.notes["over_bounds"] > 100


def test_an_endless_stream_stops_at_the_present_and_drops_the_far_future():
    today = pd.Timestamp.now("UTC").floor("1d")
    plan = make_plan(
        time={"period": "1d", "start": str(today - pd.Timedelta(days=3)), "end": None},
        outputs=support.one_output({"type": "count"}),
    )
    result = play(plan, [0, [Event("m1", "2150-01-01")]])
    assert result.notes["future"] == 1
    assert 3 <= len(result.frame) <= 4  # today counts as over in its last minute


class Cell:
    """State or a timer, for calling a DoFn by hand: no runner fires a timer twice on demand."""

    def __init__(self, value=None):
        self.value = value

    def read(self):
        return self.value

    def add(self, item):
        self.value = [*self.value, item]

    def clear(self):
        self.value = []

    def write(self, value):
        self.value = value

    set = write


def holding(plan, has_readers):
    fn = closing._HoldFn(plan.spec.time, 0, has_readers)
    fn.on_close = count._BoundOnClose(plan)
    return fn


def rows_in(period, number=5):
    rows = np.zeros(number, bounding.ROW)
    rows["period"], rows["count"] = period, 1
    return to_key(0, Message(0, 0, 0, rows))


def test_a_timer_that_fires_twice_closes_one_period_and_state_stays_small():
    fn = holding(make_plan(time={"end": None}), has_readers=False)
    waiting, progress, usage, timer = Cell([]), Cell([]), Cell([]), Cell()
    for period in range(200):
        fn.process(rows_in(period), waiting, progress, timer)
        fired = timer.value
        first, again = (
            list(fn.close(("", 0), fired, waiting, progress, usage, timer)) for _ in range(2)
        )
        assert [(part.first, part.stop, int(part.content.count.sum())) for _, part in first] == [
            (period, period + 1, 5),
        ]
        assert (again, waiting.value, usage.value) == ([], [], [])
        assert timer.value == fired + 180


def test_a_drain_closes_only_the_periods_that_every_reader_has_read():
    plan = make_plan()
    fn, clock = holding(plan, has_readers=True), plan.spec.time
    waiting, progress, usage, timer = Cell([]), Cell([]), Cell([]), Cell()
    for reader, periods in enumerate([5, 3]):
        mark = Reached("topic", reader, 2, clock.closing_time(periods))
        fn.process(to_key(0, Message(0, 0, 0, mark)), waiting, progress, timer)
    closed = []
    for _ in range(PERIODS):  # an infinite watermark fires every timer that is set
        closed += [
            p.stop for _, p in fn.close(("", 0), timer.value, waiting, progress, usage, timer)
        ]
    assert closed == [1, 2, 3]


def test_no_value_in_the_runners_state_is_large():
    bag, rows = Cell([]), rows_in(7, 100_000)[1].content
    bags.add(bag, rows)
    bags.add(bag, rows[:3])
    assert len(bag.value) > 5 and max(map(len, bag.value)) < bags.CHUNK_BYTES + 100
    bag.value.reverse()
    assert sorted(map(bytes, bags.read_all(bag))) == sorted(map(bytes, [rows, rows[:3]]))


class Listing(keyed_step.Step):
    def senders(self, number):
        return 2

    def combine(self, number, first, stop, messages):
        return sorted((message.source, message.first) for message in messages)

    def advance(self, number, state, combined, first, stop):
        return state + 1, [(0, (state, combined))]


def test_messages_that_come_twice_or_out_of_order_are_joined_once():
    fn, state, made = keyed_step._StatefulFn(False, False, ""), [Cell([]) for _ in range(3)], []
    fn.step, start = Listing(), Start.of(0, FOR_EVER, 0)
    for sent in [(0, 1), (1, 0), start, (0, 1), (0, 0), (0, 0), start, (1, 1)]:
        message = sent if sent is start else Message(*sent, sent[1] + 1, None)
        made += [(m.first, m.stop, *m.content) for _, m in fn.process(to_key(0, message), *state)]
    assert made == [(0, 1, 0, [(0, 0), (1, 0)]), (1, 2, 1, [(0, 1), (1, 1)])]
    assert state[1].value == []
