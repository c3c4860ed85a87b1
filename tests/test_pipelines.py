import json
import subprocess
import sys

import pandas as pd
import pytest

import beam_dp
from testbed.examples import RUNNER
from tests import support

PIPELINES = support.ROOT / "pipelines"


@pytest.fixture
def python(tmp_path):
    """Runs Python in a folder with office.yaml and a log for each of two days."""
    support.write_spec(tmp_path, "office.yaml", time={"end": "2024-01-03"})
    (tmp_path / "logs").mkdir()
    log = support.events(900, 960)
    for day, rows in log.groupby(log["time"].dt.date):
        rows.to_csv(tmp_path / f"logs/{day}.csv", index=False)

    def run(*words):
        done = subprocess.run(
            [sys.executable, *words, RUNNER], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr

    return run


@pytest.mark.parametrize(
    "commands",
    [
        [[PIPELINES / "batch.py", "office.yaml", "logs/*.csv", "out"]],
        [["-m", "apache_beam.yaml.main", f"--yaml_pipeline_file={PIPELINES}/beam-yaml.yaml"]],
        [
            [
                PIPELINES / "scheduled.py",
                "office.yaml",
                "logs/{day}.csv",
                "out",
                "state",
                "--day",
                f"2024-01-0{day}",
            ]
            for day in (1, 2)
        ],
    ],
    ids=["batch", "beam yaml", "scheduled"],
)
def test_jobs_publish_every_period(commands, python, tmp_path):
    for words in commands:
        python(*words)
    assert len(pd.read_parquet(tmp_path / "out")) == 2 * 960
    assert json.loads((tmp_path / "out/_release.json").read_text())["private"]


@pytest.mark.slow
def test_the_papers_building(python, tmp_path):
    python(PIPELINES / "building.py", "out")
    assert pd.read_parquet(tmp_path / "out/release").groupby(
        "output"
    ).size().to_dict() == dict.fromkeys(["forecast", "last_hour", "smoothed"], 3360)
    assert (tmp_path / "out/figure.png").read_bytes().startswith(b"\x89PNG")


def test_merls_file_format(tmp_path):
    (tmp_path / "0115.txt").write_text(
        "1 1151726400000 1151726401500 1.0\n213 1151726580000 1151726581000 1.0\n"
    )
    counts = support.read_counts(
        beam_dp.Spec.from_file(PIPELINES / "merl.yaml"), tmp_path / "0115.txt"
    )
    assert (counts[0, 0], counts[14, 1], counts.sum()) == (1, 1, 2)


def test_the_scheduled_job_makes_up_a_missed_night(python, tmp_path):
    support.write_spec(tmp_path, "office.yaml", time={"end": "2024-01-04"})
    (tmp_path / "logs/2024-01-03.csv").write_text("time,sensor\n2024-01-03 12:00,m1\n")
    job = [PIPELINES / "scheduled.py", "office.yaml", "logs/{day}.csv", "out", "state"]
    for day in ("2024-01-01", "2024-01-03"):
        python(*job, "--day", day, "--insecure-seed", "1")
    plan = beam_dp.design(beam_dp.Spec.from_file(tmp_path / "office.yaml"))
    log = pd.concat(map(pd.read_csv, (tmp_path / "logs").iterdir()))
    support.assert_same_release(tmp_path / "out", beam_dp.release(plan, log, insecure_seed=1))


@pytest.mark.slow
def test_beam_yaml_makes_scheduled_runs(python, tmp_path):
    text = (PIPELINES / "beam-yaml.yaml").read_text()
    scheduled = "{spec: office.yaml, state: state, until: '2024-01-02'}  #"
    (tmp_path / "job.yaml").write_text(text.replace("{spec: office.yaml}  #", scheduled))
    python("-m", "apache_beam.yaml.main", "--yaml_pipeline_file=job.yaml")
    assert len(pd.read_parquet(tmp_path / "out")) == 960 and (tmp_path / "state/state.bin").exists()
