"""Reads a Pub/Sub subscription.

Pub/Sub never says that all older messages have been delivered, and a pull can come back empty in
the middle of a backlog. So the reader moves on only after an unbroken run of answered pulls, and
never past a message that it has seen lately. A pull that fails may have leased messages that never
arrived, so the reader then waits until those must have been delivered again.
"""

import collections
import contextlib
import threading
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from google.api_core import exceptions

from beam_dp.spec.clock import MINUTE, SECOND, now, to_micros
from beam_dp.transforms.brokers import pubsub_errors
from beam_dp.transforms.brokers.addresses import Address
from beam_dp.transforms.sources.broker import POLL_SECONDS, TRANSIT, Assignment, Messages, Poll
from beam_dp.transforms.sources.deadlines import Deadlines

QUIET = 5 * SECOND  # how far the reader stays behind the clock
_MEMORY = 15 * SECOND  # how long an old message holds the reader back
_DEEP_BACKLOG = MINUTE  # a message this old stops it altogether, as a backlog has no order
_LEASE = 10 * SECOND
_LONGEST_REDELIVERY = 20 * MINUTE  # the longest ack deadline and the longest retry backoff
_PER_CALL, _PER_POLL_BYTES = 1000, 32 << 20
_TIMEOUT_SECONDS, _IDLE_SECONDS = 10, 0.1
_FAILURES = (exceptions.GoogleAPIError,)


class Reader:
    def __init__(self, address: Address, assignment: Assignment, deadlines: Deadlines) -> None:
        self._deadlines = deadlines
        self._address, self._client = address, address.library().SubscriberClient()
        self._redelivery: int | None = None
        self._uncertain_since = now() if assignment.leased else None
        self._answered_since: int | None = None
        self._recent: collections.deque[tuple[int, int]] = collections.deque()  # (when, oldest)
        self._leases: set[str] = set()
        self._lock, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._extend_leases, daemon=True).start()

    def _call(self, method: Any, **request: Any) -> Any:
        request["subscription"] = self._address.name
        return method(request, retry=None, timeout=_TIMEOUT_SECONDS)

    def _redelivery_time(self) -> int:
        """The subscriber role cannot read the settings. We then assume the slowest."""
        if self._redelivery is None:
            try:
                settings = self._call(self._client.get_subscription)
            except exceptions.PermissionDenied:
                self._redelivery = _LONGEST_REDELIVERY
            except _FAILURES:
                return _LONGEST_REDELIVERY
            else:
                policy = settings.retry_policy
                backoff = policy.maximum_backoff.total_seconds() or 600 if policy else 0
                lease = max(settings.ack_deadline_seconds * SECOND, _LEASE)
                self._redelivery = lease + int(backoff * SECOND)
        return self._redelivery

    def _pull(self) -> list[Any]:
        # A pull that waits cannot tell silence from a server that has stalled.
        with (
            pubsub_errors.explained(self._address, "subscriber"),
            warnings.catch_warnings(action="ignore", category=DeprecationWarning),
        ):
            answer = self._call(self._client.pull, max_messages=_PER_CALL, return_immediately=True)
        return list(type(answer).pb(answer).received_messages)

    def poll(self) -> Poll:
        began, deadline, size = now(), time.monotonic() + POLL_SECONDS, 0
        self._deadlines.note(began, {})
        received: list[Any] = []
        trouble = None
        while time.monotonic() < deadline and size < _PER_POLL_BYTES:
            try:
                pulled = self._pull()
            except _FAILURES as error:
                trouble = f"{self._address.text} does not answer ({type(error).__name__})"
                self._answered_since, self._uncertain_since = None, now()
                time.sleep(POLL_SECONDS)
                break
            self._answered_since = self._answered_since or now()
            with self._lock:
                self._leases.update(each.ack_id for each in pulled)
            received += pulled
            size += sum(len(each.message.data) for each in pulled)
            time.sleep(0 if pulled else _IDLE_SECONDS)
        messages = [each.message for each in received]
        stamps = np.array([m.publish_time.ToMicroseconds() for m in messages], np.int64)
        batch = Messages([m.data for m in messages], stamps, [m.message_id for m in messages])
        if messages:
            self._recent.append((now(), int(stamps.min())))
        reached, waiting = self._reached(began)
        receipts = [each.ack_id for each in received]
        return Poll([batch] if messages else [], reached, trouble or waiting, receipts)

    def _reached(self, began: int) -> tuple[int | None, str | None]:
        while self._recent and self._recent[0][0] < began - _MEMORY:
            self._recent.popleft()
        if self._answered_since is None:
            return None, None
        if self._uncertain_since is not None:
            left = self._uncertain_since + self._redelivery_time() + TRANSIT - began
            if left > MINUTE:
                return None, (
                    f"waiting {left // MINUTE + 1} min for {self._address.text} to deliver again "
                    "what an interrupted reader took. With roles/pubsub.viewer, a short ack "
                    "deadline and no retry backoff, this takes seconds"
                )
            if left > 0:
                return None, None
            self._uncertain_since = None
        ages = [(when - oldest, oldest) for when, oldest in self._recent]
        if began - self._answered_since < QUIET or any(age > _DEEP_BACKLOG for age, _ in ages):
            return None, None
        return min([began - QUIET, *(oldest for age, oldest in ages if age > QUIET)]), None

    def _for_all(self, method: Any, ack_ids: Sequence[str], **request: Any) -> None:
        with contextlib.suppress(*_FAILURES, ValueError):  # the last if the client was closed
            for first in range(0, len(ack_ids), _PER_CALL):
                self._call(method, ack_ids=ack_ids[first : first + _PER_CALL], **request)

    def _extend_leases(self) -> None:
        while not self._closed.wait(_LEASE / SECOND / 4):
            with self._lock:
                held = list(self._leases)
            self._for_all(
                self._client.modify_ack_deadline, held, ack_deadline_seconds=_LEASE // SECOND
            )

    def acknowledge(self, receipts: Sequence[str]) -> None:
        self._for_all(self._client.acknowledge, list(receipts))
        with self._lock:
            self._leases.difference_update(receipts)

    def close(self) -> bool:
        self._closed.set()
        self._client.close()
        return self._uncertain_since is None and not self._leases


def from_beam(message: Any, timestamp: Any) -> Messages:
    """Dataflow's reader can leave the id and the publish time blank. It drops redeliveries
    itself, and stamps each element with the publish time."""
    stamp = to_micros(message.publish_time) if message.publish_time else 0
    stamps = np.array([stamp if stamp > 0 else timestamp.micros])
    return Messages([message.data], stamps, [message.message_id or ""])
