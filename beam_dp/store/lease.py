"""Keeps a second job off a state that is in use.

This is a courtesy: conditional writes already keep two jobs from both committing. A local folder
has a lock that dies with the process. Where that cannot tell, because the state is on an object
store or the workers are elsewhere, the job keeps renewing a lease.
"""

import contextlib
import dataclasses
import json
import logging
import secrets
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from beam_dp import files
from beam_dp.errors import BeamDpError
from beam_dp.storage.local import Storage, is_remote, join

FORMAT_VERSION = 1
RENEW_SECONDS = 3.0
_MISSED_RENEWALS = 5


@dataclasses.dataclass(frozen=True)
class Lease:
    folder: str
    storage: Storage
    needed: bool  # whether the lock alone would not do
    owner: str = dataclasses.field(default_factory=lambda: secrets.token_hex(8))

    def _read(self) -> tuple[str | None, str | None]:
        """The holder, and the version of the file."""
        found = self.storage.read_version(join(self.folder, "lease.json"))
        return (json.loads(found[0])["owner"], found[1]) if found else (None, None)

    def _write(self, owner: str | None, version: str | None) -> bool:
        lease = {"format_version": FORMAT_VERSION, "owner": owner, "renewed": time.time()}
        path = join(self.folder, "lease.json")
        return bool(self.storage.replace(path, files.to_json(lease), version, 0o600))

    def _pass_to(self, owner: str | None) -> None:
        holder, version = self._read() if self.needed else (None, None)
        if holder == self.owner:
            self._write(owner, version)

    def renew(self) -> None:
        self._pass_to(self.owner)

    def give_up(self) -> None:
        self._pass_to(None)

    @property
    def _busy(self) -> str:
        return f"{self.folder}: another run is using this state. Wait until it has ended."

    def _lock(self, shared: bool) -> contextlib.AbstractContextManager[None]:
        if is_remote(self.folder):
            return contextlib.nullcontext()
        folder = Path(self.folder)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.chmod(0o700)
        return files.locked(folder / "lock", self._busy, shared)

    def _has_run_out(self, version: str | None) -> bool:
        """Clocks may differ, so a lease has run out only when we have watched it stand still."""
        logging.getLogger("beam_dp").info("Checking that the last job on this state is gone.")
        for _ in range(_MISSED_RENEWALS * 3):
            time.sleep(RENEW_SECONDS / 3)
            if self._read()[1] != version:
                return False
        return True

    def _take(self) -> None:
        holder, version = self._read()
        if holder == self.owner or not (holder or self.needed):
            return
        is_free = not holder or self._has_run_out(version)
        taken = is_free and self._write(self.owner if self.needed else None, version)
        if not taken and self._read()[0] != self.owner:  # another worker of this job may have it
            raise BeamDpError(self._busy)

    def take(self) -> None:
        """For a worker, as no one process lasts as long as a pipeline. The job must renew it."""
        with self._lock(shared=True):
            self._take()

    def _keep(self, ended: threading.Event) -> None:
        while not ended.wait(RENEW_SECONDS):
            with contextlib.suppress(Exception):  # the job's own writes will meet the same fault
                self.renew()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """For the command, which runs as long as its job."""
        with self._lock(shared=False):
            self._take()
            ended = threading.Event()
            keeper = threading.Thread(target=self._keep, args=[ended], daemon=True)
            keeper.start()
            try:
                yield
            finally:
                ended.set()
                keeper.join()
                with contextlib.suppress(Exception):
                    self.give_up()
