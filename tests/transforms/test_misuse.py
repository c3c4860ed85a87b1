"""Ordinary Beam that would count a person more often than the noise covers."""

import logging

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger, window

import beam_dp
from tests import support
from tests.transforms.recording import Recorder

LOG = support.events().assign(badge=lambda frame: frame.index % 7)
PLAIN = beam_dp.design(support.make_spec())
PEOPLE = beam_dp.design(support.make_spec(input={"person": "badge"}))


def events(pipeline=None, log=LOG, label="Events"):
    return (pipeline or beam.Pipeline(FnApiRunner())) | label >> beam.Create(log.to_dict("records"))


class Overlapping(window.FixedWindows):
    def assign(self, context):
        return [window.IntervalWindow(context.timestamp, context.timestamp + n) for n in (1, 2)]


REPEATS = {
    "sliding": [beam.WindowInto(window.SlidingWindows(3600, 300))],
    "sliding, and then global": [
        beam.WindowInto(window.SlidingWindows(3600, 300)),
        beam.Reshuffle(),
        beam.WindowInto(window.GlobalWindows()),
    ],
    "one's own": [beam.WindowInto(Overlapping(60))],
    "accumulating": [
        beam.WindowInto(
            window.FixedWindows(60),
            trigger.AfterWatermark(early=trigger.AfterCount(1)),
            trigger.AccumulationMode.ACCUMULATING,
        ),
        beam.GroupBy(lambda event: event["sensor"]),
        beam.FlatMap(lambda group: group[1]),
    ],
}


@pytest.mark.parametrize("name", REPEATS)
@pytest.mark.parametrize("state", [False, True])
def test_windows_that_repeat_events_are_refused(name, state, tmp_path):
    repeated = events()
    for number, step in enumerate(REPEATS[name]):
        repeated |= f"Step{number}" >> step
    options = {"state": tmp_path, "until": "2024-01-02"} if state else {}
    with pytest.raises(beam_dp.BeamDpError, match="would count several times"):
        repeated | beam_dp.PrivateFilter(PLAIN, **options)


@pytest.mark.parametrize("windows", [window.Sessions(60), window.SlidingWindows(60, 60)])
def test_windows_that_hold_each_event_once_change_nothing(windows):
    rows = Recorder()
    with beam.Pipeline(FnApiRunner()) as pipeline:
        stamped = events(pipeline) | beam.Map(lambda e: window.TimestampedValue(e, 1_000_000))
        windowed = stamped | beam.WindowInto(windows) | beam.Reshuffle()
        windowed | beam_dp.PrivateFilter(PLAIN, insecure_seed=1) | rows.sink()
    support.assert_same_release(rows.frame(), beam_dp.release(PLAIN, LOG, insecure_seed=1))


def counted(pipeline, plan):
    halves = (events(pipeline, LOG[n::2], f"Log{n}") for n in (0, 1))
    return [half | f"Count{n}" >> beam_dp.CountEvents(plan) for n, half in enumerate(halves)]


def test_counts_that_were_bounded_apart_are_refused():
    pipeline = beam.Pipeline(FnApiRunner())
    with pytest.raises(beam_dp.BeamDpError, match="Flatten the events"):
        counted(pipeline, PEOPLE) | beam.Flatten() | beam_dp.Privatize(PEOPLE)


def test_counts_that_come_twice_or_beside_something_else_are_refused():
    pipeline = beam.Pipeline(FnApiRunner())
    counts, _ = counted(pipeline, PLAIN)
    ways = {
        "several sets": (counts, counts | beam.Reshuffle()) | "Twice" >> beam.Flatten(),
        "output of CountEvents": (counts, events(pipeline)) | "Beside" >> beam.Flatten(),
        "several windows": counts | beam.WindowInto(window.SlidingWindows(3600, 300)),
    }
    for told, way in ways.items():
        with pytest.raises(beam_dp.BeamDpError, match=told):
            way | told >> beam_dp.Privatize(PLAIN)


def test_plain_counts_of_two_logs_add_up():
    rows = Recorder()
    with beam.Pipeline(FnApiRunner()) as pipeline:
        counts = counted(pipeline, PLAIN) | beam.Flatten()
        counts | beam_dp.Privatize(PLAIN, insecure_seed=1) | beam_dp.PostFilter(PLAIN) | rows.sink()
    support.assert_same_release(rows.frame(), beam_dp.release(PLAIN, LOG, insecure_seed=1))


def test_two_logs_that_are_flattened_first_share_each_persons_bounds(tmp_path):
    rows = Recorder()
    with beam.Pipeline(FnApiRunner()) as pipeline:
        logs = []
        for n in (0, 1):
            LOG[n::2].to_csv(tmp_path / f"{n}.csv")
            logs.append(
                pipeline | f"Log{n}" >> beam_dp.ReadEvents(tmp_path / f"{n}.csv", PEOPLE.spec)
            )
        logs | beam.Flatten() | beam_dp.PrivateFilter(PEOPLE, insecure_seed=1) | rows.sink()
    support.assert_same_release(rows.frame(), beam_dp.release(PEOPLE, LOG, insecure_seed=1))


def test_one_file_that_is_read_twice_is_refused_where_no_id_merges_its_rows(tmp_path):
    LOG.to_csv(tmp_path / "log")
    (tmp_path / "link").symlink_to(tmp_path / "log")
    pipeline = beam.Pipeline(FnApiRunner())
    logs = [pipeline | n >> beam_dp.ReadEvents(tmp_path / n, PLAIN.spec) for n in ("log", "link")]
    with pytest.raises(beam_dp.BeamDpError, match="reaches PrivateFilter twice"):
        logs | beam.Flatten() | beam_dp.PrivateFilter(PLAIN)
    counts = [log | f"Count{n}" >> beam_dp.CountEvents(PLAIN) for n, log in enumerate(logs * 2)]
    for told, two in {"reaches Privatize twice": counts[:2], "several sets": counts[::2]}.items():
        with pytest.raises(beam_dp.BeamDpError, match=told):
            two | told >> beam.Flatten() | f"After {told}" >> beam_dp.Privatize(PLAIN)


def test_steps_that_repeat_no_event_are_accepted(tmp_path):
    LOG.to_csv(tmp_path / "log")
    read = beam.Pipeline(FnApiRunner()) | beam_dp.ReadEvents(tmp_path / "log", PLAIN.spec)
    for n in range(30):
        read = read | f"Split{n}" >> beam.Partition(lambda *_: 0, 2) | f"Join{n}" >> beam.Flatten()
    once = beam.WindowInto(
        window.FixedWindows(60), accumulation_mode=trigger.AccumulationMode.ACCUMULATING
    )
    grouped = read | once | beam.GroupBy(lambda _: 0) | beam.FlatMap(lambda group: group[1])
    assert (grouped | beam_dp.PrivateFilter(PLAIN)).is_bounded


def test_dead_letters_are_kept_out_of_the_public_folder(tmp_path):
    stream = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True))
    private = beam_dp.PrivateFilter(PLAIN, dead_letters=tmp_path / "dead")
    with pytest.raises(beam_dp.BeamDpError, match="holds the release alone"):
        stream | Stream().add_elements(["{}"]) | private | beam_dp.WriteRelease(tmp_path, PLAIN)


def test_the_library_warns_of_replays_where_there_is_no_state(caplog):
    caplog.set_level(logging.WARNING)
    events() | beam_dp.PrivateFilter(PLAIN) | beam_dp.WriteRelease("kafka://127.0.0.1:1/t", PLAIN)
    assert "--state" not in caplog.text and "--secret" not in caplog.text
    stream = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True))
    stream | Stream().add_elements(["{}"]) | beam_dp.PrivateFilter(PLAIN)
    assert "learns of those events for certain" in caplog.text
    rows = events(beam.Pipeline("FlinkRunner", PipelineOptions([]))) | beam_dp.PrivateFilter(PLAIN)
    rows | beam_dp.WriteRelease("kafka://127.0.0.1:1/t", PLAIN)
    assert "If the cluster restarts this job" in caplog.text
