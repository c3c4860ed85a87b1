"""Kills a scheduled run, or fills its disk, at every file operation of its commit."""

import errno
import itertools
import json
import os
import signal

import pandas as pd
import pytest

import beam_dp
from beam_dp.jobs import continuation, engine
from beam_dp.jobs.durable import DurableRelease
from beam_dp.jobs.gather import Gatherer
from beam_dp.jobs.new_release import NewRelease
from beam_dp.jobs.scheduled import ScheduledRun
from beam_dp.jobs.sinks import FolderSink
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import read_table
from beam_dp.privacy import keys
from beam_dp.storage.local import Storage
from beam_dp.store.release import ReleaseFolder
from beam_dp.store.state import StateFolder
from tests import support

BUDGET = {"budget": {"epsilon": 5, "delta": 1e-6, "ledger": "ledger.json"}}
LOG, KEY = support.events(), keys.make_key("")


def state_of(folder):
    return StateFolder(str(folder / "state"), Storage())


def run(folder, hours):
    """The three steps without Beam, which does not survive a fork."""
    spec, state = beam_dp.Spec.from_file(folder / "spec.yaml"), state_of(folder).current()
    plan, first, stop = beam_dp.design(spec), state.next if state else 0, 20 * hours
    sinks = [FolderSink(ReleaseFolder(str(folder / "out"), Storage()))]
    release = DurableRelease(spec, state_of(folder), sinks=sinks)
    job = ScheduledRun(release, plan, NewRelease.of(plan, Storage()), first, stop)
    if start := job.begin():
        gatherer = Gatherer(spec, spec.time.instant(first), spec.time.instant(stop))
        cells = gatherer.add_pieces(read_table(LOG, Decoder(spec))).result().cells
        shards, noisy = engine.privatize(plan, cells, stop, start.key, start.shards)
        groups, estimates = engine.postfilter(plan, noisy, start.groups)
        job.commit(continuation.Ending(start.usage, shards, groups, noisy, estimates), True, [])


def fail_at(step, fault, patch):
    """From the `step`th file operation on, the process is dead or the disk is full."""
    steps = itertools.count()
    for name in ("fsync", "replace"):

        def failing(*arguments, real=getattr(os, name)):
            if next(steps) < step:
                return real(*arguments)
            if fault == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        patch.setattr(os, name, failing)


def survives(folder, hours, step, fault):
    if fault == "full disk":
        with pytest.MonkeyPatch.context() as patch:
            fail_at(step, fault, patch)
            try:
                run(folder, hours)
            except OSError as error:
                assert error.errno == errno.ENOSPC
                return False
        return True
    if (child := os.fork()) == 0:
        try:
            fail_at(step, fault, pytest.MonkeyPatch())
            run(folder, hours)
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status == 0


@pytest.mark.parametrize("fault", ["kill", "full disk"])
@pytest.mark.parametrize("hours", [1, 2], ids=["first run", "later run"])
def test_the_rerun_leaves_each_period_once_and_no_value_changed(
    fault, hours, tmp_path, monkeypatch
):
    monkeypatch.setattr(keys, "for_one_commit", lambda _: KEY)  # so that the values are known
    for step in itertools.count():
        folder = tmp_path / str(step)
        folder.mkdir()
        spec = beam_dp.Spec.from_file(support.write_spec(folder, privacy=BUDGET))
        if hours == 2:
            run(folder, 1)
        finished = survives(folder, hours, step, fault)
        visible = {path: path.read_bytes() for path in folder.glob("out/*.parquet")}
        if visible:
            assert len(pd.read_parquet(folder / "out")) in (40, 80)
        run(folder, hours)
        run(folder, 6)

        assert all(path.read_bytes() == data for path, data in visible.items())
        plan = beam_dp.design(spec)
        cells = Gatherer(spec).add_pieces(read_table(LOG, Decoder(spec))).result().cells
        at_once = engine.postfilter(plan, engine.privatize(plan, cells, 120, KEY)[1])[1]
        support.assert_same_release(folder / "out", engine.to_table(plan, at_once).to_pandas())
        assert len(json.loads((folder / "ledger.json").read_text())["releases"]) == 1
        if finished:
            break
    assert step >= 15
