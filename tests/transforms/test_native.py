"""What a Beam user expects of a transform."""

import typing

import apache_beam as beam
import fastavro
import grpc
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import window
from apache_beam.transforms.display import DisplayData

import beam_dp
from beam_dp.transforms.runtime import bags, runners
from testbed.memory_broker import SOURCE, Broker
from tests import support
from tests.support import PERIOD, START, assert_same_release
from tests.transforms.recording import Recorder

PLAN, LOG = beam_dp.design(support.make_spec()), support.events()
WHOLE = beam_dp.release(PLAN, LOG, insecure_seed=1)
STAMPED = beam_dp.design(support.make_spec(input={"time": "$timestamp"}))


def pipeline(runner=FnApiRunner, **options):
    chosen = runner if isinstance(runner, str) else runner()
    return beam.Pipeline(chosen, PipelineOptions([], **options))


def hourly_join(rows):
    """For each hour: its number of rows, and of the facts that they were joined with."""
    hours = [(START + pd.Timedelta(hours=n)).timestamp() for n in range(6)]
    facts = rows.pipeline | "Facts" >> beam.Create(hours)
    facts |= beam.Map(lambda hour: window.TimestampedValue(("all", hour), hour))
    sides = [rows | beam.Map(lambda row: ("all", row.value)), facts]
    hourly = [
        side | f"Hours{n}" >> beam.WindowInto(window.FixedWindows(3600))
        for n, side in enumerate(sides)
    ]
    return hourly | beam.CoGroupByKey() | beam.Map(lambda found: [len([*s]) for s in found[1]])


@pytest.mark.parametrize(
    ("runner", "scheduled"),
    [(FnApiRunner, False), (FnApiRunner, True), ("BundleBasedDirectRunner", False)],
)
def test_batch_rows_are_stamped_with_their_time_and_join_in_windows(runner, scheduled, tmp_path):
    rows, joined = Recorder(), Recorder()
    options = {"state": tmp_path, "until": "2024-01-02"} if scheduled else {}
    with pipeline(runner) as p:
        made = p | beam.Create([pa.table(LOG)]) | beam_dp.PrivateFilter(PLAN, **options)
        made | "Rows" >> rows.sink()
        hourly_join(made) | "Joined" >> joined.sink()
    assert made.windowing.is_default()
    assert rows.timestamps == [row.time for row in rows.elements]
    assert joined.elements == [[40, 1]] * 6


@pytest.mark.parametrize("has_readers", [False, True])
def test_a_streams_rows_are_stamped_within_their_period(has_readers, tmp_path, monkeypatch):
    time = support.end_after(6) | {"lateness": "4min" if has_readers else "0s"}
    plan, rows = beam_dp.design(support.make_spec(time=time)), Recorder()
    if has_readers:
        Broker(tmp_path, START.value // 1000).install(monkeypatch)
    stream = Stream().add_elements(["{}"])
    for period in range(7):
        stream.advance_watermark_to((START + period * PERIOD).timestamp())
    with pipeline("BundleBasedDirectRunner", streaming=True) as p:
        events = p | (beam_dp.ReadEvents(SOURCE, plan.spec) if has_readers else stream)
        events | beam_dp.PrivateFilter(plan) | rows.sink()
    pairs = zip(rows.elements, rows.timestamps)
    assert [row.time <= stamp < row.time + 180 for row, stamp in pairs] == [True] * 12


def test_times_as_text_suit_beams_own_sinks_and_ours(tmp_path):
    with pipeline() as p:
        private = beam_dp.PrivateFilter(PLAN, insecure_seed=1, times="text")
        rows = p | beam.Create([pa.table(LOG)]) | private
        rows | beam.io.WriteToParquet(f"{tmp_path}/parquet")
        rows | beam.io.WriteToAvro(f"{tmp_path}/avro")
        rows | beam.io.WriteToCsv(f"{tmp_path}/csv")
        rows | beam.Map(lambda row: row) | beam_dp.WriteRelease(tmp_path / "ours", PLAN)
    (parquet,), (avro,), (csv,) = (tmp_path.glob(f"{n}-*") for n in ("parquet", "avro", "csv"))
    assert "\n2024-01-01T00:03:00Z,lab," in csv.read_text()
    with open(avro, "rb") as file:
        assert_same_release(pd.DataFrame(fastavro.reader(file)), WHOLE)
    for written in (parquet, tmp_path / "ours", pd.read_csv(csv, float_precision="round_trip")):
        assert_same_release(written, WHOLE)
    with pytest.raises(beam_dp.BeamDpError, match="'timestamp' or 'text'"):
        beam_dp.PrivateFilter(PLAN, times="iso")


FORMS = {
    "dict": lambda sensor: {"sensor": sensor, "$timestamp": "2024-01-01"},
    "row": lambda sensor: beam.Row(sensor=sensor),
    "event": lambda sensor: beam_dp.Event(sensor, None),
    "table": lambda sensor: pa.table({"sensor": [sensor]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_events_time_can_be_its_beam_timestamp(form):
    log, rows = LOG[::6], Recorder()
    pairs = [(row.sensor, row.time.timestamp()) for row in log.itertuples()]
    with pipeline() as p:
        events = p | beam.Create(pairs)
        events |= beam.MapTuple(lambda sensor, at: window.TimestampedValue(FORMS[form](sensor), at))
        events | beam_dp.PrivateFilter(STAMPED, insecure_seed=1) | rows.sink()
    assert_same_release(rows.frame(), beam_dp.release(PLAN, log, insecure_seed=1))


def test_a_messages_time_can_be_its_brokers_and_a_file_has_none(tmp_path, monkeypatch):
    broker, rows = Broker(tmp_path, (START + 200 * PERIOD).value // 1000), Recorder()
    for row in LOG.itertuples():
        broker.send(row.time.value // 1000, {"sensor": row.sensor})
    broker.install(monkeypatch)
    with pipeline("BundleBasedDirectRunner", streaming=True) as p:
        events = p | beam_dp.ReadEvents(SOURCE, STAMPED.spec)
        events | beam_dp.PrivateFilter(STAMPED, insecure_seed=1) | rows.sink()
    assert_same_release(rows.frame(), WHOLE)
    with pytest.raises(beam_dp.BeamDpError, match="no Beam timestamp"):
        pipeline() | beam_dp.ReadEvents(__file__, STAMPED.spec)
    with pytest.raises(Exception, match=r"'\$timestamp' is missing"), pipeline() as p:
        p | beam.Create([{"sensor": "m1"}]) | beam_dp.PrivateFilter(STAMPED)


class Misspelt(typing.NamedTuple):
    time: str
    sensr: str


@pytest.mark.parametrize("row", [Misspelt("", ""), beam.Row(time="", sensr="")])
def test_a_misspelt_schema_field_is_refused_when_the_graph_is_built(row):
    with pytest.raises(beam_dp.BeamDpError, match=r"no column 'sensor'.*time, sensr"):
        pipeline() | beam.Create([row]) | beam_dp.PrivateFilter(PLAN)


def test_the_runner_is_told_the_types_and_the_guarantee(tmp_path):
    def shown(transform):
        return {item.key: item.value for item in DisplayData.create_from(transform).items}

    private = beam_dp.PrivateFilter(PLAN)
    assert private.get_type_hints().simple_output_type("")._fields[:2] == ("time", "output")
    assert shown(private)["guarantee"] == PLAN.guarantee
    assert (shown(private)["epsilon"], shown(private)["mechanism"]) == (1, "zfe")
    assert "NOT PRIVATE" in shown(beam_dp.Privatize(PLAN, insecure_seed=1))["guarantee"]
    (p := pipeline()) | beam.Create([]) | private | beam_dp.WriteRelease(tmp_path, PLAN)
    assert PLAN.guarantee.encode() in p.to_runner_api().SerializeToString()


def test_the_noise_step_carries_its_filter_through_beams_state(monkeypatch):
    """If what it reads there were not used, changing that would change no value."""
    monkeypatch.setattr("beam_dp.jobs.engine._BLOCK_PERIODS", 7)
    real, rows = bags.read, Recorder()

    def forgetful(bag, default=None):
        found = real(bag, default)
        if shard := getattr(getattr(found, "content", None), "filter", None):
            vars(shard)["counts"] = 0 * shard.counts
        return found

    monkeypatch.setattr(bags, "read", forgetful)
    plan = beam_dp.design(support.make_spec(time=support.end_after(400)))
    with pipeline() as p:
        (
            p
            | beam.Create([pa.table(LOG)])
            | beam_dp.PrivateFilter(plan, insecure_seed=1)
            | rows.sink()
        )
    right = beam_dp.release(plan, LOG, insecure_seed=1)["value"]
    same = support.ordered(rows.frame())["value"] == right
    assert same[:14].all() and not same.all()


@pytest.mark.parametrize(
    ("flags", "is_flink"),
    [([], False), (["--flink_master=h:1"], True), (["--experiments=beam_dp_flink"], True)],
)
def test_building_a_graph_for_a_job_server_does_not_call_it(flags, is_flink, monkeypatch):
    monkeypatch.delattr(grpc, "insecure_channel")
    p = beam.Pipeline("PortableRunner", PipelineOptions(["--job_endpoint=127.0.0.1:1", *flags]))
    rows = p | beam.Create([]) | beam_dp.PrivateFilter(PLAN)
    assert runners.of(rows).has_small_records == is_flink
    assert ("PrivateFilter/Privatize/Noise/Cut" in p.applied_labels) == is_flink
