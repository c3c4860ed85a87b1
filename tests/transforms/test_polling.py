import itertools
from types import SimpleNamespace

import pytest
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator

from beam_dp.transforms.sources import poll_source, polling
from beam_dp.transforms.sources.broker import Poll
from tests import support


class Numbers:
    """A broker with one message for each poll."""

    digest = text = "numbers"

    def __init__(self):
        self.numbers, self.acknowledged = itertools.count(), []

    def driver(self, _):
        return SimpleNamespace(Reader=lambda *_: self)

    def poll(self):
        return Poll([], None, receipts=[next(self.numbers)])

    def acknowledge(self, receipts):
        self.acknowledged += receipts


class Forever(polling.Handler):
    def handle(self, poll, reached):
        return []

    def has_ended(self, instant):
        return False


@pytest.mark.parametrize("after_the_barrier", [0, 1, 3])
def test_no_message_is_acknowledged_before_a_checkpoint_holds_it(after_the_barrier, monkeypatch):
    """In Flink's order, where a checkpoint's end finalizes every bundle so far."""
    monkeypatch.setattr(poll_source, "_SESSIONS", {})
    broker, waiting, polled = Numbers(), [], 0
    fn, tracker = poll_source._PollFn(), poll_source._Tracker("[0, []]")
    fn.source = polling.LiveSource(Forever(broker, support.make_spec(), 0), None)
    tracker.defer_remainder = lambda: None
    finalizer = SimpleNamespace(register=waiting.append)
    for _ in range(4):
        before, held = polled, polled + 2
        polled = held + after_the_barrier
        for _ in range(before, polled):
            list(fn.process((0, 1), finalizer, tracker, ManualWatermarkEstimator(None)))
        while waiting:
            waiting.pop(0)()
        assert set(range(before)) <= set(broker.acknowledged) <= set(range(held))
