"""The cases in ../shared: small logs in the shapes that real counters and tools write."""

import numpy as np
import pandas as pd
import pytest
import yaml

import beam_dp
from tests import support

CASES = sorted(path.parent.name for path in support.SHARED.glob("cases/*/spec.yaml")) or ["absent"]


@pytest.fixture(params=CASES)
def case(request, monkeypatch):
    monkeypatch.chdir(folder := support.shared(f"cases/{request.param}"))
    return folder


def test_the_release_is_true_or_the_doubt_is_named(case, cli, tmp_path):
    said = cli(
        "run", "spec.yaml", "--input", "in", "--output", tmp_path / "out", "--insecure-seed", 1
    )
    if (case / "says.txt").exists():
        word = (case / "says.txt").read_text().strip()
        assert word in said.err and word in cli("check", "spec.yaml", "--input", "in").err
        return
    found = pd.read_parquet(tmp_path / "out").set_index(["time", "output"])["value"]
    true = pd.read_csv("expected.csv", parse_dates=["time"]).set_index(["time", "output"])["value"]
    assert found.index.is_unique and true.index.isin(found.index).all()
    assert np.allclose(found, true.reindex(found.index, fill_value=0), atol=0.5, equal_nan=True)
    harmless = case.name == "wide-column-added"
    assert said.err.count("warning:") == 2 + harmless  # a huge epsilon, and the seed


def test_init_reads_it_rightly_or_marks_the_doubtful_line(case, cli):
    sample, own = sorted((case / "in").iterdir())[0], beam_dp.Spec.from_file("spec.yaml")
    draft = cli("init", sample).out
    section = yaml.load(draft, yaml.BaseLoader)["input"]
    assert beam_dp.design(beam_dp.Spec.from_dict(yaml.load(draft, yaml.BaseLoader)))
    document = own.to_dict()
    section |= {"value": document["input"].get("value")}
    drafted = beam_dp.Spec.from_dict(document | {"input": section})
    if not np.array_equal(support.read_counts(drafted, sample), support.read_counts(own, sample)):
        differing = {
            k for k, v in drafted.input.to_dict().items() if own.input.to_dict().get(k) != v
        }
        marked = {line.split(":")[0].strip() for line in draft.splitlines() if "CHECK" in line}
        assert differing and differing <= marked
