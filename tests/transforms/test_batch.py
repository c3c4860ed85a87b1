import json
import logging
import pickle
import re
import subprocess
import sys
import tempfile
import typing
import zipfile
from pathlib import Path

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.internal import pickler
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.typehints.schemas import named_fields_from_element_type
from apache_beam.utils.timestamp import Timestamp
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_dp
from beam_dp.jobs import engine
from beam_dp.privacy import keys, noise
from beam_dp.transforms.launch import packaging
from tests import support
from tests.support import assert_same_release
from tests.transforms.recording import Recorder

PLAN, LOG = beam_dp.design(support.make_spec()), support.events()


def pipeline(runner=None, **options):
    return beam.Pipeline(runner or FnApiRunner(), PipelineOptions([], **options))


def expected(plan=PLAN, log=LOG):
    return beam_dp.release(plan, log, insecure_seed=1)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.integers(0, 300), st.integers(1, 5), st.sampled_from([7, 1 << 16]))
def test_any_order_and_split_into_files_equals_the_function_without_beam(seed, rows, files, block):
    log = support.events(rows, seed=seed)
    shuffled = log.sample(frac=1, random_state=seed)
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        for i in range(files):
            getattr(shuffled[i::files], "to_csv" if i % 2 else "to_parquet")(
                f"{folder}/log{i}", index=False
            )
        whole = expected(log=log)
        patch.setattr(engine, "_BLOCK_PERIODS", block)
        with pipeline() as p:
            events = p | beam_dp.ReadEvents(f"{folder}/log*", PLAN.spec)
            (
                events
                | beam_dp.PrivateFilter(PLAN, insecure_seed=1)
                | beam_dp.WriteRelease(f"{folder}/out", PLAN)
            )
        assert_same_release(Path(folder, "out"), whole)


class Reading(typing.NamedTuple):
    time: Timestamp
    sensor: str


ELEMENTS = {
    "events": [beam_dp.Event(row.sensor, row.time.to_pydatetime()) for row in LOG.itertuples()],
    "events in Unix seconds": [
        beam_dp.Event(row.sensor, row.time.timestamp()) for row in LOG.itertuples()
    ],
    "named tuples": [
        Reading(Timestamp(row.time.timestamp()), row.sensor) for row in LOG.itertuples()
    ],
    "beam rows": [
        beam.Row(time=str(row.time), sensor=row.sensor, other=1) for row in LOG.itertuples()
    ],
    "dicts": LOG.to_dict("records"),
    "arrow": pa.Table.from_pandas(LOG).to_batches(100),
}


@pytest.mark.parametrize("kind", ELEMENTS)
def test_a_users_own_pcollection_gives_schema_rows(kind):
    rows = Recorder()
    with pipeline(runtime_type_check=False) as p:
        events = p | beam.Create(ELEMENTS[kind]) | beam.WindowInto(beam.window.FixedWindows(60))
        result = (
            events
            | beam_dp.CountEvents(PLAN)
            | beam_dp.Privatize(PLAN, insecure_seed=1)
            | beam_dp.PostFilter(PLAN)
        )
        result | beam.Reshuffle() | rows.sink()
    assert [name for name, _ in named_fields_from_element_type(result.element_type)] == [
        "time",
        "output",
        "value",
        "stderr",
    ]
    assert_same_release(rows.frame(), expected())


@pytest.mark.parametrize(
    ("runner", "count"), [(FnApiRunner, 0), (FnApiRunner, 600), ("BundleBasedDirectRunner", 600)]
)
def test_both_direct_runners_with_a_step_before_the_writer(runner, count, tmp_path):
    with pipeline(runner if isinstance(runner, str) else runner()) as p:
        rows = (
            p
            | beam.Create(ELEMENTS["events"][:count])
            | beam_dp.PrivateFilter(PLAN, insecure_seed=1)
        )
        rows | beam.Map(lambda row: row) | beam_dp.WriteRelease(tmp_path, PLAN)
    assert_same_release(tmp_path, expected(log=LOG[:count]))


def test_more_zones_than_keys(tmp_path):
    outputs = {"each": {"zones": "each", "filter": {"type": "moving_sum", "window": 3}}}
    spec = support.make_spec(zones=support.numbered_zones(150), outputs=outputs)
    plan, log = beam_dp.design(spec), support.events(3000, sensors=spec.sensors)
    with pipeline(direct_num_workers=2, direct_running_mode="multi_threading") as p:
        (
            p
            | beam.Create([pa.table(log)])
            | beam_dp.PrivateFilter(plan, insecure_seed=1)
            | beam_dp.WriteRelease(tmp_path, plan)
        )
    assert_same_release(tmp_path, expected(plan, log))


def test_only_private_and_complete_rows_can_be_written(tmp_path):
    p = pipeline()
    with pytest.raises(beam_dp.BeamDpError, match="must come after PrivateFilter"):
        p | beam.Create([1]) | beam_dp.WriteRelease(tmp_path, PLAN)
    rows = pipeline() | beam.Create(ELEMENTS["events"]) | beam_dp.PrivateFilter(PLAN)
    with pytest.raises(beam_dp.BeamDpError, match="with the same plan"):
        rows | beam_dp.WriteRelease(
            tmp_path, beam_dp.design(support.make_spec(privacy={"epsilon": 0.1}))
        )
    with pytest.raises(Exception, match="needs every row"), pipeline() as p:
        rows = p | beam.Create(ELEMENTS["events"]) | beam_dp.PrivateFilter(PLAN)
        rows | beam.Filter(lambda row: row.value > 0) | beam_dp.WriteRelease(tmp_path, PLAN)
    assert not list(tmp_path.iterdir())


def unpacked(graph):
    """The graph's bytes, and those of every DoFn in it, which Beam stores compressed."""
    yield graph.SerializeToString()
    for transform in graph.components.transforms.values():
        if transform.spec.urn == "beam:transform:pardo:v1":
            fn = beam_runner_api_pb2.ParDoPayload.FromString(transform.spec.payload).do_fn
            if fn.payload:
                yield pickler.cloudpickle_pickler._dumps(pickler.loads(fn.payload))


@pytest.mark.parametrize("with_secret", [False, True])
def test_the_key_is_in_no_graph_option_log_or_output(
    with_secret, tmp_path, monkeypatch, caplog, capfd
):
    secret, used, real = b"a secret of thirty-two bytes, ok", set(), noise.draw
    (tmp_path / "secret").write_bytes(secret)
    monkeypatch.setattr(
        noise, "draw", lambda key, *rest: used.add(key.material) or real(key, *rest)
    )
    caplog.set_level(logging.DEBUG)
    seen = []
    for name in ("a", "b"):
        with pipeline() as p:
            options = {
                "secret": tmp_path / "secret" if with_secret else None,
                "save_signal": tmp_path / f"{name}.signal",
            }
            (
                p
                | beam.Create(ELEMENTS["events"])
                | beam_dp.PrivateFilter(PLAN, **options)
                | beam_dp.WriteRelease(tmp_path / name, PLAN)
            )
            seen += [*unpacked(p.to_runner_api()), repr(p.options.get_all_options()).encode()]
    assert len(used) == 2  # one key for each release
    seen += [caplog.text.encode(), "".join(capfd.readouterr()).encode()]
    seen += [path.read_bytes() for path in tmp_path.glob("*/*")]
    everything = b"".join(seen)
    assert b"_BeginFn" in everything and (
        not with_secret or str(tmp_path / "secret").encode() in everything
    )
    for hidden in (*used, secret):
        for form in (hidden, hidden.hex().encode(), repr(hidden)[2:-1].encode()):
            assert form not in everything
    if with_secret:
        release_id = json.loads((tmp_path / "a/_release.json").read_text())["release_id"]
        assert keys.make_key(release_id, secret).material in used
    assert (
        not pd.read_parquet(tmp_path / "a")["value"]
        .isin(pd.read_parquet(tmp_path / "b")["value"])
        .any()
    )


def test_a_secret_given_in_place_of_its_path_is_not_echoed():
    with pytest.raises(beam_dp.BeamDpError) as caught:
        beam_dp.PrivateFilter(PLAN, secret="hunter2hunter2hunter2")
    assert "hunter2" not in str(caught.value)


def test_the_wheel_for_workers_installs_and_runs_a_pickled_plan(tmp_path):
    wheel = packaging.build_wheel(tmp_path)
    assert "beam_dp/schemas/model.json" in zipfile.ZipFile(wheel).namelist()
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-deps",
            "--no-index",
            "--target",
            tmp_path / "site",
            wheel,
        ],
        check=True,
    )
    (tmp_path / "site/plan").write_bytes(pickle.dumps(PLAN))
    script = "import pickle, beam_dp; print(beam_dp.__file__, pickle.load(open('plan', 'rb')).rmse)"
    printed = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path / "site",
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    assert printed.strip() == f"{tmp_path}/site/beam_dp/__init__.py {PLAN.rmse}"


def test_events_read_for_other_zones_are_refused(tmp_path):
    LOG.to_parquet(tmp_path / "log")
    other = support.make_spec(zones={"lab": ["m3"], "lobby": ["m1", "m2"]})
    with pytest.raises(beam_dp.BeamDpError, match="different specs"):
        pipeline() | beam_dp.ReadEvents(tmp_path / "log", other) | beam_dp.PrivateFilter(PLAN)


def test_the_default_runner_falling_back_to_its_oldest_engine(tmp_path):
    from apache_beam.runners.direct import direct_runner
    from apache_beam.testing.test_stream import TestStream

    # A TestStream or a Pub/Sub sink anywhere in the pipeline causes that, once it is built.
    with pipeline(direct_runner.SwitchingDirectRunner()) as p:
        rows = p | beam.Create(ELEMENTS["events"]) | beam_dp.PrivateFilter(PLAN, insecure_seed=1)
        rows | beam_dp.WriteRelease(tmp_path, PLAN)
        p | TestStream().add_elements([1]).advance_watermark_to_infinity()
    assert_same_release(tmp_path, expected())


@pytest.mark.parametrize("with_secret", [False, True])
def test_a_restart_after_the_signal_was_saved_needs_the_same_key(
    with_secret, tmp_path, monkeypatch
):
    monkeypatch.setattr(keys, "new_release_id", lambda: "as Flink keeps it")
    (tmp_path / "secret").write_bytes(b"a secret of thirty-two bytes, ok")
    options = {"secret": tmp_path / "secret" if with_secret else None}
    p = pipeline()
    events = p | beam.Create(ELEMENTS["events"])
    events | beam_dp.PrivateFilter(PLAN, save_signal=tmp_path / "v", **options)
    p.run().wait_until_finish()
    if with_secret:
        assert p.run().wait_until_finish() == "DONE"
    else:
        with pytest.raises(Exception, match="restarted the job after it had saved"):
            p.run().wait_until_finish()


def test_building_a_graph_changes_no_runner_and_names_every_step(tmp_path, monkeypatch):
    from apache_beam.runners.direct import direct_runner

    monkeypatch.setenv("PUBSUB_EMULATOR_HOST", "127.0.0.1:1")
    LOG.assign(badge=1).to_parquet(tmp_path / "log")
    plan = beam_dp.design(support.make_spec(input={"person": "badge"}))
    for source in (tmp_path / "log", "pubsub://projects/p/subscriptions/s"):
        p = pipeline(runner := direct_runner.SwitchingDirectRunner())
        events = p | beam_dp.ReadEvents(source, plan.spec, dead_letters=tmp_path / "dead")
        rows = events | beam_dp.PrivateFilter(plan, save_signal=tmp_path / "v")
        rows | beam_dp.WriteRelease(tmp_path / "out", plan)
        # Beam's own Create has a lambda, whose line is Beam's to keep.
        assert not [name for name in p.applied_labels if re.search(r"(?<!core)\.py:\d", name)]
        assert p.runner is runner and [path.name for path in tmp_path.iterdir()] == ["log"]
