"""What every kind of job does to begin a release: it makes a key, and charges the ledger."""

import dataclasses
import os
import socket
from collections.abc import Callable

from beam_dp.errors import BeamDpError
from beam_dp.plan.design import Plan
from beam_dp.privacy import keys
from beam_dp.storage.local import Storage, is_remote
from beam_dp.store import ledger
from beam_dp.store.signal import Origin


@dataclasses.dataclass(frozen=True)
class NewRelease:
    """It holds no secret, so it may be part of a graph."""

    unnamed: Origin
    storage: Storage
    read_secret: Callable[[], bytes] | None
    insecure_seed: int | None
    submitted_from: str = dataclasses.field(default_factory=socket.gethostname)
    # Set by the command, which runs a graph exactly once, and may have charged it already.
    release_id: str | None = None
    is_charged: bool = False

    @staticmethod
    def of(
        plan: Plan,
        storage: Storage,
        read_secret: Callable[[], bytes] | None = None,
        insecure_seed: int | None = None,
    ) -> "NewRelease":
        private = insecure_seed is None and plan.private
        origin = Origin("", private, plan.spec, plan.mechanism, plan.prefilter)
        return NewRelease(origin, storage, read_secret, insecure_seed)

    @property
    def has_repeatable_key(self) -> bool:
        """Whether a job that the runner starts over makes the same key again."""
        return self.read_secret is not None or self.insecure_seed is not None

    def origin(self, release_id: str) -> Origin:
        return dataclasses.replace(self.unnamed, release_id=release_id)

    def key(self, release_id: str) -> keys.Key:
        secret = self.read_secret() if self.read_secret else None
        return keys.make_key(release_id, secret, self.insecure_seed)

    def require_room(self) -> None:
        """Refuses early what `charge` would refuse. It writes nothing."""
        ledger.require_room(self.unnamed.spec, self.unnamed.prefilter, self.storage)

    def charge(self, release_id: str) -> None:
        """Must come before anything is published. Safe to repeat."""
        if self.is_charged:
            return
        if budget := self.unnamed.spec.privacy.budget:
            self.require_reachable(budget.ledger)
        ledger.charge(release_id, self.unnamed.spec, self.unnamed.prefilter, self.storage)

    def require_reachable(self, path: str) -> None:
        """A worker on another machine would start a ledger or a state that nobody sees again."""
        elsewhere = socket.gethostname() != self.submitted_from
        if elsewhere and not is_remote(path) and not os.path.exists(path):
            raise unreachable(path)


def unreachable(path: str) -> BeamDpError:
    return BeamDpError(
        f"{path} is a local path, which the workers cannot reach. Keep it on gs:// or s3://, or "
        "create it on a file system that the workers mount."
    )
