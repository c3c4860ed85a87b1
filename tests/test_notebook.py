"""`tune`, `evaluate` and `apply` give what their commands give."""

import json
import logging
import shutil
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_dp
from tests import support

PEOPLE = {"input": {"person": "badge"}, "privacy": support.ALLOWANCE}
STORED = support.ROOT / "tests/stored/v2"


@pytest.fixture
def log(tmp_path):
    frame = support.events().assign(badge=np.random.default_rng(0).integers(0, 150, 600))
    frame.to_parquet(tmp_path / "log.parquet")
    return frame


def test_tune(log, cli, tmp_path):
    later = {"start": "2024-02-01", "end": "2024-02-02"}
    path = support.write_spec(tmp_path, time=later, **PEOPLE)
    printed = json.loads(
        cli("tune", path, "--public-history", tmp_path / "log.parquet", "--json").out
    )
    spec = beam_dp.Spec.from_file(path)
    assert beam_dp.tune(spec, public_history=log) == printed and len(printed["trials"]) > 1
    assert beam_dp.Spec.from_dict(
        spec.to_dict() | {"privacy": printed["privacy"]}
    ).privacy.allowance
    with pytest.raises(beam_dp.BeamDpError, match="overlaps the range"):
        beam_dp.tune(support.make_spec(**PEOPLE), pa.Table.from_pandas(log))


def test_evaluate(log, cli, tmp_path):
    path, model = support.write_spec(tmp_path, time={"end": None}, **PEOPLE), tmp_path / "m.json"
    words = ["evaluate", path, "--input", tmp_path / "log.parquet", "--json", "--insecure-seed", 3]
    printed, spec = json.loads(cli(*words).out), beam_dp.Spec.from_file(path)
    for table in (log, pa.Table.from_pandas(log)):
        assert beam_dp.evaluate(spec, table, insecure_seed=3) == printed
    assert printed["private"] is False and 0 < printed["kept"] < 1
    with pytest.raises(beam_dp.BeamDpError, match="cannot read the model"):
        beam_dp.evaluate(spec, log, model=model)


@pytest.mark.parametrize("folder", ["state", "state/signal"])
def test_apply(folder, cli, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    path, model, signal = tmp_path / "spec.yaml", tmp_path / "model.json", tmp_path / folder
    path.write_text(path.read_text().replace("window: 3h", "window: 5h"))
    spec = beam_dp.Spec.from_file(path)
    choices = {"plain": {}, "model": {"model": model}, "other": {"mechanism": "adaptive"}}
    for name, options in choices.items():
        flags = [word for key, value in options.items() for word in (f"--{key}", value)]
        cli("apply", path, "--signal", signal, "--output", tmp_path / name, *flags)
        table = beam_dp.apply(spec, signal, **options)
        assert table.equals(pq.read_table(tmp_path / name)) and len(table) == 24


def test_apply_says_that_a_seeded_signal_is_not_private(log, cli, tmp_path, caplog):
    path, signal = support.write_spec(tmp_path), tmp_path / "signal"
    job = ["run", path, "--input", tmp_path / "log.parquet", "--output", tmp_path / "out"]
    cli(*job, "--insecure-seed", 1, "--save-signal", signal)
    logging.getLogger("beam_dp").propagate = True  # the command keeps the log to itself
    caplog.clear()
    table = beam_dp.apply(beam_dp.Spec.from_file(path), signal)
    support.assert_same_release(table.to_pandas(), tmp_path / "out")
    assert "NOT PRIVATE" in caplog.text


def test_wrong_arguments_get_a_clear_error(log, tmp_path):
    spec = support.make_spec(**PEOPLE)
    for function in (beam_dp.tune, beam_dp.evaluate, beam_dp.apply, beam_dp.fit):
        with pytest.raises(beam_dp.BeamDpError, match="Expected a Spec, not a str"):
            function("spec.yaml", log)
    for function in (beam_dp.tune, beam_dp.evaluate):
        with pytest.raises(beam_dp.BeamDpError, match="Pass an Arrow table"):
            function(spec, 7)
    with pytest.raises(beam_dp.BeamDpError, match="signal"):
        beam_dp.apply(spec, tmp_path)
    with pytest.raises(beam_dp.BeamDpError, match="only local folders"):
        beam_dp.apply(spec, "nowhere://signal")


def test_they_do_not_import_beam():
    code = (
        "import sys; from beam_dp import apply, evaluate, tune; exit('apache_beam' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
