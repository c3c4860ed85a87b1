"""`PrivateFilter` with a state and `until`, in a pipeline of one's own."""

import datetime as dt
import json

import apache_beam as beam
import pandas as pd
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

import beam_dp
from beam_dp import files
from beam_dp.jobs import scheduled
from tests import support
from tests.support import assert_same_release
from tests.transforms.recording import Recorder

PLAN, LOG = beam_dp.design(support.make_spec()), support.events()
WHOLE = beam_dp.release(PLAN, LOG, insecure_seed=1)


def pipeline(**options):
    return beam.Pipeline(FnApiRunner(), PipelineOptions([], **options))


@pytest.fixture
def night(tmp_path):
    """Runs up to an hour of the day, and returns the rows that came out."""

    def run(hour, plan=PLAN, log=LOG, then=None, **options):
        rows, until = Recorder(), dt.datetime(2024, 1, 1, hour)
        options = {"state": tmp_path / "state", "until": until, "insecure_seed": 1} | options
        with pipeline() as p:
            made = p | beam.Create(log.to_dict("records")) | beam_dp.PrivateFilter(plan, **options)
            made | beam_dp.WriteRelease(tmp_path / "out", plan)
            made | (then or rows.sink())
        return rows.frame()

    return run


def test_runs_over_any_pcollection_and_the_command_make_one_release(night, cli, tmp_path):
    assert_same_release(night(2), WHOLE[:80])
    LOG.to_csv(tmp_path / "log.csv")
    places = ["--output", tmp_path / "out", "--state", tmp_path / "state"]
    job = ["run", support.write_spec(tmp_path), "--input", tmp_path / "log.csv", *places]
    cli(*job, "--until", "2024-01-01 04:00")
    # The file has rows for this run too, and they must not count beside the PCollection's.
    assert_same_release(night(6), WHOLE[160:])
    assert_same_release(tmp_path / "out", WHOLE)


def test_rows_come_out_after_the_commit_and_a_failed_step_loses_none(night, tmp_path):
    def fail(row, manifest):
        raise ValueError(f"published: {json.loads(manifest.read_text())['periods']}")

    with pytest.raises(Exception, match="published: 40"):
        night(2, then=beam.Map(fail, tmp_path / "out/_release.json"), insecure_seed=None)
    rows = night(3, insecure_seed=None)
    assert_same_release(rows, tmp_path / "out")
    # The job may also have failed after a shuffle, where the commit does not hear of it.
    assert_same_release(night(3, log=LOG[:5], insecure_seed=None), rows)
    assert night(2, insecure_seed=None).empty


def test_a_release_that_nothing_else_records_says_so(tmp_path, caplog):
    with pipeline() as p:
        private = beam_dp.PrivateFilter(PLAN, state=tmp_path, until="2024-01-02")
        p | beam.Create(LOG.to_dict("records")) | private
    assert "nothing would show that this state was lost" in caplog.text


def test_a_model_can_be_added_though_its_plan_has_another_prefilter(night, cli, tmp_path):
    model = support.ar_model(["lobby", "lab", "attic"], mean=2)
    model.to_file(tmp_path / "model.json")
    night(2)
    rows = night(6, plan=beam_dp.design(PLAN.spec, model=model))
    again = ["--signal", tmp_path / "state", "--output", tmp_path / "again"]
    cli("apply", support.write_spec(tmp_path), *again, "--model", tmp_path / "model.json")
    assert_same_release(rows, pd.read_parquet(tmp_path / "again")[80:])


def test_what_would_publish_wrongly_is_refused_and_publishes_nothing(night, tmp_path, monkeypatch):
    with pytest.raises(Exception, match="allow_empty=True"):
        night(2, log=LOG[:0])
    with files.locked(tmp_path / "state/lock"), pytest.raises(Exception, match="another run"):
        night(2)
    assert not (tmp_path / "out").exists() and not (tmp_path / "state/state.bin").exists()
    night(2, log=LOG[:0], allow_empty=True)
    with pytest.raises(beam_dp.BeamDpError, match=r"privacy\.epsilon changed"):
        night(3, plan=beam_dp.design(support.make_spec(privacy={"epsilon": 2})))
    monkeypatch.setattr(scheduled, "_VALUES_PER_COMMIT", 4 * 20)
    with pytest.raises(beam_dp.BeamDpError, match="until='2024-01-01T03:00:00"):
        night(6)
    assert len(night(0, until="2024-01-01T03:00:00+00:00")) == 40


def test_a_graph_whose_state_has_moved_since_it_was_built_does_not_run(night, tmp_path):
    stale = pipeline()
    private = beam_dp.PrivateFilter(PLAN, state=tmp_path / "state", until="2024-01-01 04:00")
    stale | beam.Create(LOG.to_dict("records")) | private
    night(2)
    with pytest.raises(Exception, match="another run"):
        stale.run()


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"state": None}, "Give state too"),
        ({"until": None}, "state needs until"),
        ({"until": "soon"}, "until: 'soon' is not a date"),
        ({"until": "2023-01-01"}, "before the first period ends"),
    ],
)
def test_arguments_that_do_not_go_together(options, told, night):
    with pytest.raises(beam_dp.BeamDpError, match=told):
        night(2, **options)


def test_building_writes_nothing_and_refuses_what_the_commit_cannot_honour(tmp_path):
    private = {"state": tmp_path / "state", "until": "2024-01-02"}
    rows = pipeline() | beam.Create([]) | beam_dp.PrivateFilter(PLAN, **private)
    with pytest.raises(beam_dp.BeamDpError, match="PrivateFilter itself"):
        rows | beam.Map(lambda row: row) | beam_dp.WriteRelease(tmp_path / "out", PLAN)
    with pytest.raises(beam_dp.BeamDpError, match="one inside the other"):
        rows | "Inside" >> beam_dp.WriteRelease(tmp_path, PLAN)
    with pytest.raises(beam_dp.BeamDpError, match="Submit each run"):
        pipeline(template_location="t") | beam.Create([]) | beam_dp.PrivateFilter(PLAN, **private)
    assert not list(tmp_path.iterdir())
