"""Runs that see a period, or a file, a second time."""

import shutil

import pandas as pd
import pytest

import beam_dp
from tests import support

LOG = support.events()
COUNTS = {"n": {"zones": "each", "filter": {"type": "count"}}}


@pytest.fixture
def night(cli, tmp_path):
    def run(hour, *more, log="log.csv", status=0):
        job = ["run", tmp_path / "spec.yaml", "--input", tmp_path / log, *more]
        places = ["--output", tmp_path / "now/out", "--state", tmp_path / "now/state"]
        return cli(*job, *places, "--until", f"2024-01-01 {hour:02}:00", status=status)

    return run


def restore(tmp_path):
    shutil.rmtree(tmp_path / "now")
    shutil.copytree(tmp_path / "backup", tmp_path / "now")


@pytest.mark.parametrize("with_secret", [False, True])
def test_a_restored_release_does_not_show_which_count_a_late_row_changed(
    with_secret, night, tmp_path
):
    support.write_spec(tmp_path, outputs=COUNTS, privacy={"epsilon": 0.01})
    (tmp_path / "secret").write_text("0123456789abcdef" * 4)
    secret = ["--secret", tmp_path / "secret"] * with_secret
    LOG.to_csv(tmp_path / "log.csv", index=False)
    night(1, *secret)
    shutil.copytree(tmp_path / "now", tmp_path / "backup")
    night(6, *secret)
    first = pd.read_parquet(tmp_path / "now/out")["value"]
    restore(tmp_path)
    pd.concat([LOG, LOG[-1:]]).to_csv(tmp_path / "log.csv", index=False)
    assert "secret is not used" not in night(6, *secret).err
    same = pd.read_parquet(tmp_path / "now/out")["value"] == first
    assert same[:60].all() and same[60:].mean() < 0.05


@pytest.mark.parametrize("witness", ["ledger.json", "copy"])
def test_a_restored_release_is_refused_by_its_ledger_or_its_saved_signal(witness, night, tmp_path):
    budget = {"budget": {"epsilon": 2, "delta": 1e-6, "ledger": witness}}
    support.write_spec(tmp_path, privacy={} if witness == "copy" else budget)
    more = ["--save-signal", tmp_path / witness] * (witness == "copy")
    LOG.to_csv(tmp_path / "log.csv", index=False)
    night(1, *more)
    shutil.copytree(tmp_path / "now", tmp_path / "backup")
    night(2, *more)
    restore(tmp_path)
    assert f"{witness} shows that the release has gone beyond" in night(3, *more, status=2).err


def test_a_secret_that_the_release_did_not_begin_with_is_named(night, tmp_path):
    support.write_spec(tmp_path)
    (tmp_path / "secret").write_text("0123456789abcdef" * 4)
    LOG.to_csv(tmp_path / "log.csv", index=False)
    night(1)
    assert "secret is not used" in night(2, "--secret", tmp_path / "secret").err


@pytest.mark.parametrize("later_row", [False, True])
def test_an_old_file_is_read_again_after_an_outage_is_struck(later_row, night, tmp_path):
    """Whether the outage's rows count must not depend on someone else's later row in their file."""
    late = LOG["time"] >= support.START + pd.Timedelta("2h")
    in_outage = late & (LOG["sensor"] == "m3")
    other = LOG[late & ~in_outage][-1:]
    pd.concat([LOG[~late | in_outage], other[: int(later_row)]]).to_csv(tmp_path / "old.csv")
    other.to_csv(tmp_path / "new.csv")
    support.write_spec(tmp_path, outages=[{"sensor": "m3", "start": "2024-01-01 02:00"}])
    night(2, "--insecure-seed", 1, log="old.csv")
    spec = support.write_spec(tmp_path, outages=[])
    night(6, log="new.csv")
    everything = pd.concat([LOG[~late | in_outage], *[other] * (1 + later_row)])
    plan = beam_dp.design(beam_dp.Spec.from_file(spec))
    whole = beam_dp.release(plan, everything, insecure_seed=1)
    support.assert_same_release(pd.read_parquet(tmp_path / "now/out")[80:], whole[80:])


def test_a_lost_output_is_rebuilt_as_advised_and_the_release_goes_on(night, cli, tmp_path):
    spec = support.write_spec(tmp_path)
    LOG.to_csv(tmp_path / "log.csv", index=False)
    night(2, "--insecure-seed", 1)
    shutil.rmtree(tmp_path / "now/out")
    assert "with `beam-dp apply`" in night(6, status=2).err
    cli("apply", spec, "--signal", tmp_path / "now/state", "--output", tmp_path / "now/out")
    night(6)
    whole = beam_dp.release(beam_dp.design(support.make_spec()), LOG, insecure_seed=1)
    support.assert_same_release(tmp_path / "now/out", whole)
