import datetime as dt
import json
import os
import re
import shutil
import subprocess
import sys

import pyarrow as pa
import pytest

from beam_dp.evaluation import building
from beam_dp.spec.types import MECHANISMS
from tests import support

HOSTILE = "<script>document.title='ran'</script> $\\x{$ & <img src=x>"


@pytest.fixture
def evaluated(cli, tmp_path):
    outputs = {HOSTILE: {"zones": "all", "filter": {"type": "moving_sum", "window": 3}}}
    spec = support.write_spec(tmp_path, name=HOSTILE, outputs=outputs, time=support.end_after(3000))
    support.events(9000, 3000, sensors=["m1", "m3", "m4"]).to_csv(tmp_path / "log.csv", index=False)
    support.ar_model(["lobby", "lab", "attic"], 0.01, 1, mean=1).to_file(tmp_path / "model.json")
    words = [
        "--input",
        tmp_path / "log.csv",
        "--model",
        tmp_path / "model.json",
        "--insecure-seed",
        1,
    ]
    return json.loads(
        cli("evaluate", spec, *words, "--json", "--report", tmp_path / "report.html").out
    )


def test_scores_and_a_self_contained_page(evaluated, tmp_path):
    scores = {mechanism: own[HOSTILE] for mechanism, own in evaluated["mechanisms"].items()}
    assert scores.pop("model_only")["measured_rmse"] == pytest.approx(
        3, rel=0.1
    )  # √9 for Poisson counts
    assert list(scores) == list(MECHANISMS)
    assert all(0.92 < score["coverage"] < 0.98 for score in scores.values())
    # The noise is twelve times the signal, so the adaptive filter must stay close to its model.
    assert scores.pop("adaptive")["measured_rmse"] < 1.2 * scores["wiener"]["measured_rmse"]
    for score in scores.values():
        assert score["measured_rmse"] == pytest.approx(score["predicted_rmse"], rel=0.1)
    page = (tmp_path / "report.html").read_text()
    assert "Not private. Do not publish." in page and "<script" not in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 4


@pytest.mark.services
def test_names_stay_text_in_a_real_browser(evaluated, tmp_path):
    flags = [
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    assert browser, "install Chromium"
    command = [
        browser,
        *flags,
        f"--user-data-dir={tmp_path}/profile",
        "--dump-dom",
        (tmp_path / "report.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>Not private: &lt;script&gt;" in dom and "<script" not in dom
    assert dom.count("<img") == 4


def test_a_missing_extra_is_named(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    result = cli(
        "evaluate",
        support.write_spec(tmp_path),
        "--input",
        "none",
        "--report",
        tmp_path / "r.html",
        status=2,
    )
    assert "the 'plots' extra" in result.err


def test_the_building_is_seeded_and_has_working_hours():
    monday = dt.date(2024, 3, 4)
    week = pa.concat_tables(building.simulate(monday, 7)).to_pandas()
    assert (
        next(building.simulate(monday + dt.timedelta(2), 1))
        .to_pandas()
        .equals(week[week["time"].dt.day == 6].reset_index(drop=True))
    )
    assert week["sensor"].nunique() == 213 and len(building.zones()) == 15
    assert 18e6 < len(week) * 52 < 32e6
    assert (
        week["time"].dt.hour.between(8, 18).mean() > 0.9
        and (week["time"].dt.weekday >= 5).mean() < 0.05
    )


def test_a_sample_that_ends_early(cli, tmp_path):
    support.events().to_csv(tmp_path / "log.csv", index=False)
    for end, warned in ((None, False), ("2024-02-01", True)):
        spec = support.write_spec(tmp_path, time={"end": end})
        result = cli("evaluate", spec, "--input", tmp_path / "log.csv")
        assert "input_noise" in result.out and ("covers only" in result.err) == warned
