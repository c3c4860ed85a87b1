import json

import numpy as np
import pandas as pd
import pytest
import yaml

import beam_dp
from tests import support


@pytest.fixture
def saved(cli, tmp_path):
    support.events().to_csv(tmp_path / "log.csv", index=False)
    cli(
        "run",
        support.write_spec(tmp_path),
        "--input",
        tmp_path / "log.csv",
        "--output",
        tmp_path / "out",
        "--save-signal",
        tmp_path / "signal",
    )
    return ["--signal", tmp_path / "signal", "--output", tmp_path / "again"]


def test_the_same_spec_gives_the_same_release(saved, cli, tmp_path):
    cli("apply", tmp_path / "spec.yaml", *saved)
    support.assert_same_release(tmp_path / "again", tmp_path / "out")
    manifests = [
        json.loads((tmp_path / name / "_release.json").read_text()) for name in ("out", "again")
    ]
    assert manifests[0] == manifests[1]


def test_new_outputs_use_the_same_noise(saved, cli, tmp_path):
    cli(
        "apply",
        support.write_spec(
            tmp_path, outputs=support.one_output({"type": "count"}, ["lobby", "lab"])
        ),
        *saved,
    )
    counts, first = pd.read_parquet(tmp_path / "again")["value"], pd.read_parquet(tmp_path / "out")
    averaged = np.convolve(counts, np.ones(20) / 20)[:120]
    assert averaged == pytest.approx(first[first["output"] == "hour"]["value"], abs=0.01)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"outputs": support.one_output({"type": "count"})}, "'attic' fed no output"),
        ({"privacy": {"epsilon": 0.1}}, "another privacy"),
    ],
)
def test_what_the_signal_cannot_give_is_refused(changes, expected, saved, cli, tmp_path):
    assert expected in cli("apply", support.write_spec(tmp_path, **changes), *saved, status=2).err


def test_a_signal_with_a_part_missing_is_refused(saved, cli, tmp_path):
    next((tmp_path / "signal").glob("*.parquet")).unlink()
    assert "missing" in cli("apply", tmp_path / "spec.yaml", *saved, status=2).err


def test_a_model_from_the_released_signal_beats_zero_forcing_on_muenster(cli, tmp_path):
    document = support.real_spec("muenster").to_dict()
    document["time"]["start"] = "2024-01-01"
    document["privacy"] |= {"epsilon": 1, "delta": 1e-6}
    spec, model = tmp_path / "spec.yaml", tmp_path / "model.json"
    spec.write_text(yaml.safe_dump(document, sort_keys=False))
    job = [
        "run",
        spec,
        "--output",
        tmp_path / "out",
        "--state",
        tmp_path / "state",
        "--insecure-seed",
        1,
    ]
    cli(*job, "--input", support.shared("data/muenster-2024.csv.gz"), "--until", "2025-01-01")
    cli("fit", spec, "--signal", tmp_path / "state", "--output", model)
    cli(*job, "--input", support.real_log("muenster"), "--until", "2026-01-01", "--model", model)

    parsed = beam_dp.Spec.from_file(spec)
    counts = support.read_counts(
        parsed, support.shared("data/muenster-2024.csv.gz"), support.real_log("muenster")
    )
    values = support.ordered(pd.read_parquet(tmp_path / "out"))["value"].to_numpy().reshape(-1, 2).T
    errors = ((values - support.reference_outputs(parsed, counts)) ** 2).sum(axis=0)
    assert errors[: 366 * 96].mean() == pytest.approx(824, rel=0.06)
    assert errors[366 * 96 :].mean() <= 0.85 * 824


def test_apply_refuses_an_end_inside_a_period(cli, tmp_path):
    support.events().to_csv(tmp_path / "log.csv")
    saved = ["--output", tmp_path / "out", "--save-signal", tmp_path / "v"]
    cli("run", support.write_spec(tmp_path), "--input", tmp_path / "log.csv", *saved)
    spec = support.write_spec(tmp_path, time={"end": "2024-01-01 01:01"})
    result = cli("apply", spec, "--signal", tmp_path / "v", "--output", tmp_path / "b", status=2)
    assert "End at 2024-01-01T01:00:00+00:00 or at 2024-01-01T01:03" in result.err
