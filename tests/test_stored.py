"""What an earlier release stored must still open. The samples are never rewritten."""

import json
import shutil

import pandas as pd
import pytest

import beam_dp
from beam_dp.privacy import keys
from tests import support


@pytest.fixture(
    params=sorted((support.ROOT / "tests/stored").glob("v*")), ids=lambda path: path.name
)
def stored(request, tmp_path, monkeypatch):
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)
    (tmp_path / "state/state.bin").chmod(0o600)
    monkeypatch.chdir(tmp_path)


def assert_values(folder, rows):
    found, expected = pd.read_parquet(folder), pd.read_csv("continued.csv")[:rows]
    for column in ("value", "stderr"):
        assert found[column].tolist() == pytest.approx(expected[column].tolist(), abs=1e-3)


def test_a_state_and_its_release_go_on_with_the_same_noise(stored, cli, monkeypatch):
    monkeypatch.setattr(keys, "for_one_commit", lambda key: key)  # so that the values are known
    cli(
        "run",
        "spec.yaml",
        "--input",
        "day2.csv",
        "--output",
        "release",
        "--state",
        "state",
        "--until",
        "2024-01-10",
    )
    assert_values("release", 48)


def test_a_signal_gives_its_release_again(stored, cli):
    cli("apply", "spec.yaml", "--signal", "state", "--output", "again")
    assert_values("again", 24)


def test_a_model_and_a_ledger_open(stored, cli):
    spec = beam_dp.Spec.from_file("spec.yaml")
    assert beam_dp.design(spec, model="model.json").rmse["busy"] < beam_dp.design(spec).rmse["busy"]
    (entry,) = json.loads(cli("status", "ledger.json", "--json").out)["ledger"]
    assert entry["epsilon_with_overlapping"] == pytest.approx(2)


def test_a_stored_ledger_still_counts_when_a_release_is_added(stored, cli):
    document = beam_dp.Spec.from_file("spec.yaml").to_dict()
    document["privacy"]["budget"] = {"epsilon": 2.5, "delta": 1e-6, "ledger": "ledger.json"}
    with pytest.raises(beam_dp.BeamDpError, match="over the budget"):
        beam_dp.release(beam_dp.design(beam_dp.Spec.from_dict(document)), pd.read_csv("day2.csv"))
    document["privacy"]["budget"]["epsilon"] = 6
    beam_dp.release(beam_dp.design(beam_dp.Spec.from_dict(document)), pd.read_csv("day2.csv"))
    entries = json.loads(cli("status", "ledger.json", "--json").out)["ledger"]
    assert [2.5 < entry["epsilon_with_overlapping"] < 6 for entry in entries] == [True, True]
