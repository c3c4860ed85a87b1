"""Which deadline a message has missed, against the times at which the messages really arrived."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beam_dp.spec.clock import MINUTE
from beam_dp.storage.local import Storage
from beam_dp.transforms.sources.broker import Messages
from beam_dp.transforms.sources.deadlines import Deadlines
from tests import support

CLOCK = support.make_spec(time={"lateness": "1min"}).time


@given(st.lists(st.integers(0, 29), min_size=1), st.integers(0, 30), st.booleans())
def test_lateness_goes_by_arrival_whatever_the_readers_lag(minutes, lag, stamped_by_broker):
    arrived = CLOCK.start + np.sort(minutes) * MINUTE + MINUTE // 2
    deadlines, found = Deadlines(CLOCK, opens=CLOCK.start), []
    for minute in range(31 + lag):
        now = CLOCK.start + minute * MINUTE
        deadlines.note(now, {0: int((arrived < now).sum())})
        offsets = np.arange(len(found), (arrived < now - lag * MINUTE).sum())
        # A producer's clock may say anything.
        stamps = arrived[offsets] + (0 if stamped_by_broker else 10 * MINUTE)
        messages = Messages([b""] * len(offsets), stamps, None, offsets, 0, 0, 0, stamped_by_broker)
        found += deadlines.mark(messages).arrivals.T.tolist()
        deadlines.have_read_until(now - lag * MINUTE)
    (missed, arrived_by), closes = np.array(found).T, CLOCK.closing_time(np.arange(1, 12))[:, None]
    assert ((missed >= closes) == (arrived > closes)).all()
    if not stamped_by_broker:
        arrived = closes[np.searchsorted(closes[:, 0], arrived), 0]
    assert (arrived_by == arrived).all()


def test_stored_deadlines_still_hold():
    path, later = str(support.ROOT / "tests/stored/deadlines-1"), CLOCK.start + 60 * MINUTE
    messages = Messages([b""] * 2, np.zeros(2, int), None, np.array([1, 2]), 0, 1, 3, False)
    missed, _ = Deadlines.kept_at(path, Storage(), CLOCK, later).mark(messages).arrivals
    assert missed.tolist() == [0, CLOCK.closing_time(1)]
