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

    def renew(self, owner: str | None = "") -> None:
        holder, version = self._read() if self.needed else (None, None)
        if holder == self.owner:
            self._write(self.owner if owner == "" else owner, version)

    def _take(self, busy: str) -> None:
        """Clocks may differ, so a lease has run out only when we have watched it stand still."""
        holder, version = self._read()
        if holder:
            logging.getLogger("beam_dp").info("Checking that the last job on this state is gone.")
            for _ in range(_MISSED_RENEWALS * 3):
                time.sleep(RENEW_SECONDS / 3)
                if self._read()[1] != version:
                    raise BeamDpError(busy)
        if (holder or self.needed) and not self._write(
            self.owner if self.needed else None, version
        ):
            raise BeamDpError(busy)

    def _keep(self, ended: threading.Event) -> None:
        while not ended.wait(RENEW_SECONDS):
            with contextlib.suppress(Exception):  # the job's own writes will meet the same fault
                self.renew()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        busy = f"{self.folder}: another run is using this state. Wait until it has ended."
        with contextlib.ExitStack() as stack:
            if not is_remote(self.folder):
                folder = Path(self.folder)
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                folder.chmod(0o700)
                stack.enter_context(files.locked(folder / "lock", busy))
            self._take(busy)
            ended = threading.Event()
            keeper = threading.Thread(target=self._keep, args=[ended], daemon=True)
            keeper.start()
            try:
                yield
            finally:
                ended.set()
                keeper.join()
                with contextlib.suppress(Exception):
                    self.renew(owner=None)
