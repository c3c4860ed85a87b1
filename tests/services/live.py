"""A live release with periods of two seconds, its traffic, and what it must come to."""

import contextlib
import json
import random
import threading
import time

import pandas as pd

import beam_dp
from testbed import servers
from tests import support

SECOND = pd.Timedelta("1s")
OUTPUTS = support.one_output({"type": "moving_sum", "window": 3}, ["lobby", "lab"])
BUDGET = {"epsilon": 1.01, "delta": 1e-6, "ledger": "ledger.json"}  # room for one release


def message(when, sensor, **more):
    return {"time": when.isoformat(), "sensor": sensor, **more}


class Live:
    def __init__(self, folder, events, backlog, seconds, lateness=3, **changes):
        """Some periods are already over, and some are to come."""
        self.folder, self.events, self.sent = folder, events, []
        self.now = pd.Timestamp.now("UTC").floor("2s")
        self.start, self.end = self.now - backlog * SECOND, self.now + seconds * SECOND
        self.periods = (backlog + seconds) // 2
        clock = {"period": "2s", "start": str(self.start), "end": str(self.end)}
        self.changes = {"time": clock | {"lateness": f"{lateness}s"}, "outputs": OUTPUTS} | changes
        self.spec, self.out = support.write_spec(folder, **self.changes), folder / "out"
        self._random = random.Random(0)

    def send(self, times):
        pick = self._random
        fresh = [message(t, f"m{pick.randint(1, 3)}", badge=pick.randrange(200)) for t in times]
        self.events.publish(fresh)
        self.sent += fresh

    def send_backlog(self, count):
        span = (self.now - self.start) / SECOND
        self.send(self.start + self._random.uniform(0, span) * SECOND for _ in range(count))

    @contextlib.contextmanager
    def traffic(self):
        """Sends events as they happen, with silences, until the release ends."""

        def run():
            while (now := pd.Timestamp.now("UTC")) < self.end and not failed.is_set():
                if now.second % 15 < 11:
                    self.send([now] * 5)
                time.sleep(0.25)

        failed, sender = threading.Event(), threading.Thread(target=run)
        sender.start()
        try:
            yield
        except BaseException:
            failed.set()
            raise
        finally:
            sender.join()

    def command(self, *more, state=True):
        more = [*more, *["--state", self.folder / "state"] * state]
        return servers.command(
            "run", self.spec, "--input", self.events.source, "--insecure-seed", 5,
            "--output", self.out, *more,
        )  # fmt: skip

    @contextlib.contextmanager
    def job(self, *more, state=True, **options):
        """The command as a process. What it prints is added to `log`."""
        with open(self.folder / "job.log", "a") as log:
            command = self.command(*more, state=state)
            with servers.running(command, stdout=log, stderr=log, **options) as process:
                yield process

    @property
    def log(self):
        return (self.folder / "job.log").read_text()

    def published(self):
        manifest = self.out / "_release.json"
        return json.loads(manifest.read_text())["periods"] if manifest.exists() else 0

    def await_more(self, seconds=90):
        before = self.published()
        servers.wait_for(lambda: self.published() > before, seconds, f"period {before}")

    def expected(self):
        unbudgeted = self.changes.get("privacy", {}) | {"budget": None}
        plan = beam_dp.design(support.make_spec(**self.changes | {"privacy": unbudgeted}))
        frame = pd.DataFrame(self.sent, columns=["time", "sensor", "badge"])
        return beam_dp.release(plan, frame, insecure_seed=5)

    def check(self, rows=None):
        """The release equals a batch run over the same events, and the topic agrees with it."""
        support.assert_same_release(self.out, self.expected())
        if rows:
            support.assert_same_release(pd.DataFrame(rows.drain()).drop_duplicates(), self.out)
