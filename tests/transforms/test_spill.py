import errno
import gc
import os
import weakref

import numpy as np
import pytest

from beam_dp.logs.text import chunks
from beam_dp.store import encoding
from beam_dp.transforms import count
from beam_dp.transforms.runtime import person_buckets, spill
from tests import support


@pytest.fixture
def job(cli, tmp_path, monkeypatch):
    """Runs a job with people; if `small`, with all that it shuffles on disk."""
    spec = support.write_spec(tmp_path, input={"person": "badge"}, privacy=support.ALLOWANCE)
    log = support.events(4000)
    log.assign(badge=log.index % 300).to_csv(tmp_path / "log.csv", index=False)

    def run(name, small, status=0):
        if small:
            monkeypatch.setattr(spill, "_IN_MEMORY", 0)
            monkeypatch.setattr(spill, "_LARGE", 0)
        words = ["--input", tmp_path / "log.csv", "--output", tmp_path / name, "--insecure-seed", 1]
        return cli("run", spec, *words, "--runner=DirectRunner", status=status)

    return run


def test_a_job_on_disk_gives_the_same_release(job, tmp_path, monkeypatch):
    job("memory", False)
    writes, real = [], os.pwrite
    monkeypatch.setattr(
        os, "pwrite", lambda fd, data, at: writes.append(at) or real(fd, data[:999], at)
    )
    job("disk", True)
    assert len(writes) > 64
    support.assert_same_release(tmp_path / "disk", tmp_path / "memory")


def test_a_full_disk_is_named_and_nothing_is_published(job, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "pwrite", full)
    assert "set TMPDIR" in job("out", True, status=2).err
    assert not (tmp_path / "out/_release.json").exists()


def test_counts_that_leave_a_bundle_early_add_up_the_same(cli, tmp_path, monkeypatch):
    for name in "ab":
        support.events(2000).to_csv(tmp_path / f"{name}.csv", index=False)
    words = [
        "run",
        support.write_spec(tmp_path),
        "--input",
        tmp_path / "*.csv",
        "--insecure-seed",
        1,
    ]
    cli(*words, "--output", tmp_path / "whole", "--runner=DirectRunner")
    monkeypatch.setattr(count, "_HELD_CELLS", 1)
    cli(*words, "--output", tmp_path / "early", "--runner=DirectRunner")
    support.assert_same_release(tmp_path / "early", tmp_path / "whole")


def test_the_number_of_buckets_and_the_size_of_batches_change_nothing(job, tmp_path, monkeypatch):
    job("few", False)
    monkeypatch.setattr(person_buckets, "_LOG_BYTES_EACH", 300)
    monkeypatch.setattr(count, "_HELD_ROWS", 1)
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 20_000)
    assert person_buckets.for_log((tmp_path / "log.csv").stat().st_size) > 300
    job("many", True)
    support.assert_same_release(tmp_path / "many", tmp_path / "few")


def test_an_encoded_array_is_let_go_at_once():
    array = np.zeros(10)
    alive = weakref.ref(array)
    gc.disable()
    try:
        encoding.encode([array])
        del array
        assert alive() is None
    finally:
        gc.enable()
