import json

import pytest

import beam_dp
from tests import support

BUDGET = {"budget": {"epsilon": 1.5, "delta": 1e-6, "ledger": "ledger.json"}}


def test_the_budget_admits_two_releases_and_refuses_a_third(cli, tmp_path):
    # Two releases of epsilon 1 compose to 1.45, not to 2.
    spec = support.write_spec(tmp_path, privacy=BUDGET)
    support.events().to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "bad.csv").write_text("time,sensor\nnever,m1\n")
    job = ["run", spec, "--input", tmp_path / "log.csv", "--output"]
    cli(*job, tmp_path / "a")
    cli(*job, tmp_path / "a", status=2)  # these two publish nothing, and so cost nothing
    cli("run", spec, "--input", tmp_path / "bad.csv", "--output", tmp_path / "b", status=2)
    for until in ("2024-01-01 01:00", "2024-01-01 02:00"):
        cli(*job, tmp_path / "b", "--state", tmp_path / "state", "--until", until)
    assert "over the budget of 1.5" in cli(*job, tmp_path / "c", status=2).err
    assert not (tmp_path / "c").exists()
    with pytest.raises(beam_dp.BeamDpError, match="over the budget"):
        beam_dp.release(beam_dp.design(beam_dp.Spec.from_file(spec)), support.events())

    later = support.write_spec(
        tmp_path,
        "later.yaml",
        privacy=BUDGET,
        time={"start": "2024-01-01 06:00", "end": "2024-01-02"},
    )
    cli("run", later, "--input", tmp_path / "log.csv", "--output", tmp_path / "d")
    ledger = json.loads(cli("status", spec, "--json").out)["ledger"]
    assert [round(entry["epsilon_with_overlapping"], 2) for entry in ledger] == [1.45, 1.45, 1.0]
    assert ledger[0]["zones"] == ["lobby", "lab"]
    shown = cli("status", "--state", tmp_path / "state").out
    assert (
        "40 periods published, up to 2024-01-01T02:00" in shown and shown.count("lobby, lab") == 3
    )


def test_a_damaged_ledger_is_not_taken_for_an_empty_one(tmp_path):
    plan = beam_dp.design(beam_dp.Spec.from_file(support.write_spec(tmp_path, privacy=BUDGET)))
    for content in ("", '{"format_version": 1, "releases": [{}]}'):
        (tmp_path / "ledger.json").write_text(content)
        with pytest.raises(beam_dp.BeamDpError, match="damaged"):
            beam_dp.release(plan, support.events())
