"""The state of a release that goes on. It holds recent raw counts, so it is secret.

The file is a line with the format version, a line with the SHA-256 of the rest, and a `State` in
the encoding of `store.encoding`. It is only ever replaced by a writer who has read the version
before, so two jobs cannot both build on one state.
"""

import dataclasses
import functools
import hashlib
import io
import json
import os
import stat

import numpy as np

from beam_dp.errors import BeamDpError
from beam_dp.mechanisms.common.group import Estimates, GroupState
from beam_dp.privacy.keys import Key
from beam_dp.storage.local import Storage, is_remote, join
from beam_dp.store import encoding
from beam_dp.store.signal import Origin

FORMAT_VERSION = 2
FILE = "state.bin"
SIGNAL_FOLDER = "signal"
_MAGIC = b"beam-dp state "


@encoding.named("stream")
@dataclasses.dataclass(frozen=True, repr=False)
class StreamState:
    owner: str = ""  # the job that may commit; nobody after a clean stop
    positions: dict[str, int] = dataclasses.field(default_factory=dict)  # the next offsets
    seen: list[str] = dataclasses.field(default_factory=list)  # journal entries at the last commit
    notes: dict[str, int] = dataclasses.field(default_factory=dict)  # totals for the operator


@encoding.named("state")
@dataclasses.dataclass(frozen=True, repr=False)
class State:
    described: bytes  # `origin` as JSON
    key: Key
    mechanism: str  # of the post-filter in the last run
    next: int  # the first period that has no noise yet
    published: int  # the first period that has no rows yet; earlier than `next` with a delay
    counts: np.ndarray  # the pre-filter's zones × the periods before `next`
    signal: np.ndarray  # channels × the periods before `next`
    learnt: list[GroupState]  # what post-filters keep besides the signal
    usage: np.ndarray  # what each person has used of their bounds
    ledger: str | None = None  # the path of the ledger that the release is charged to
    tainted: bool = False  # whether a model that is not private was ever used
    # Every log file read so far. With a stamp, it had no later rows as long as that stamp holds.
    files: dict[str, str | None] = dataclasses.field(default_factory=dict)
    held: Estimates | None = None  # the latest rows, which wait for their file to fill
    held_signal: int = 0  # how many of the signal's latest periods do so
    pending: dict[str, bytes] = dataclasses.field(default_factory=dict)  # committed, maybe not out
    stream: StreamState = StreamState()
    outbox: Estimates | None = None  # the last commit's rows, for the steps after `PrivateFilter`
    handed_on: bool = False  # whether those steps have had them

    @property
    def origin(self) -> Origin:
        return _parse_origin(self.described)

    @property
    def filed(self) -> int:
        """The first period that is in no file yet."""
        return self.published - (self.held.periods if self.held else 0)

    @property
    def private(self) -> bool:
        return self.origin.private and not self.tainted


def describe(origin: Origin) -> bytes:
    return json.dumps(origin.to_dict()).encode()


@functools.lru_cache(maxsize=2)
def _parse_origin(described: bytes) -> Origin:
    return Origin.from_dict(json.loads(described))


@dataclasses.dataclass(frozen=True)
class StateFolder:
    path: str
    storage: Storage

    def load(self) -> tuple[State, str] | None:
        """The state, and its version for `save`."""
        path = join(self.path, FILE)
        if (found := self.storage.read_version(path)) is None:
            return None
        if not is_remote(path) and os.stat(path).st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            raise BeamDpError(
                f"{path} can be read by others, and it holds raw counts. If nobody has read "
                f"it, run: chmod 600 {path}"
            )
        return from_bytes(found[0], path), found[1]

    def current(self) -> State | None:
        found = self.load()
        return found[0] if found else None

    def save(self, state: State, version: str | None) -> str | None:
        """Returns the new version, or None if the state is no longer at `version`."""
        return self.storage.replace(join(self.path, FILE), to_bytes(state), version, 0o600)


def to_bytes(state: State) -> bytes:
    body = encoding.encode(state)
    return (
        b"%s%d\n%s\n" % (_MAGIC, FORMAT_VERSION, hashlib.sha256(body).hexdigest().encode()) + body
    )


def from_bytes(data: bytes, path: str) -> State:
    title, checksum, body = [*data.split(b"\n", 2), b"", b""][:3]
    version = title.removeprefix(_MAGIC)
    if title.startswith(_MAGIC) and version.isdigit() and int(version) > FORMAT_VERSION:
        raise BeamDpError(
            f"{path} has format version {int(version)}, and this beam-dp reads up to version "
            f"{FORMAT_VERSION}. Upgrade beam-dp."
        )
    if version not in (b"1", b"2") or hashlib.sha256(body).hexdigest().encode() != checksum:
        raise BeamDpError(
            f"{path} is damaged: its checksum does not match. Restore the copy made after the "
            "last run. With none, start a new release, in new folders, where this one ends."
        )
    state: State = _from_version_1(body) if version == b"1" else encoding.decode(body)
    return state


def _from_version_1(body: bytes) -> State:
    """A NumPy archive. Its digests of people were made without leading zeros, and stay so."""
    with np.load(io.BytesIO(body), allow_pickle=False) as archive:
        about, signal = json.loads(archive["about"].tobytes()), archive["signal"]
        source = about["origin"]["spec"]["input"]
        source["ignore_zeros"] = "person" in source
        corrections = {"corrections": archive["corrections"]}
        pending = {n: archive[f"pending{i}"].tobytes() for i, n in enumerate(about["pending"])}
        return State(
            described=json.dumps(about["origin"]).encode(),
            key=Key(archive["key"].tobytes()),
            counts=archive["counts"],
            signal=signal,
            learnt=[GroupState(np.arange(len(signal)), about["next"], signal[:, :0], corrections)],
            usage=archive["usage"],
            files=dict.fromkeys(about["unread"]),
            pending=pending,
            **{name: about[name] for name in ("mechanism", "next", "published", "ledger")},
        )
