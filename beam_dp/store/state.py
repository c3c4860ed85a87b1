"""The state of a scheduled release. It holds the key and recent raw counts, so it is secret.

The file is a line with the format version, a line with the SHA-256 of the rest, and a NumPy
archive. Nothing in it is pickled.
"""

import dataclasses
import hashlib
import io
import json
import os
import stat
from pathlib import Path

import numpy as np

from beam_dp import files
from beam_dp.errors import BeamDpError
from beam_dp.privacy.keys import Key
from beam_dp.store.signal import Origin

FORMAT_VERSION = 1
FILE = "state.bin"
_MAGIC = b"beam-dp state "


@dataclasses.dataclass(frozen=True, repr=False)
class State:
    origin: Origin
    key: Key
    mechanism: str  # of the post-filter in the last run
    next: int  # the first period that has no noise yet
    published: int  # the first period that has no rows yet; earlier than `next` with a delay
    counts: np.ndarray  # the pre-filter's zones × the periods before `next`
    signal: np.ndarray  # channels × the periods before `next`
    corrections: np.ndarray  # of decision feedback: channels × the periods before `published`
    usage: np.ndarray  # what each person has used of their bounds
    ledger: str | None  # the path of the ledger that the release is charged to
    unread: list[str]  # files with events for later runs
    pending: dict[str, bytes]  # committed files that may not be in place yet


_ARRAYS = ("counts", "signal", "corrections", "usage")
_FIELDS = ("mechanism", "next", "published", "ledger", "unread")


def save(folder: Path, state: State) -> None:
    described = {name: getattr(state, name) for name in _FIELDS}
    described |= {"origin": state.origin.to_dict(), "pending": list(state.pending)}
    blobs = {"about": json.dumps(described).encode(), "key": state.key.material}
    blobs |= {f"pending{i}": data for i, data in enumerate(state.pending.values())}
    arrays = {name: np.frombuffer(data, np.uint8) for name, data in blobs.items()}
    archive = io.BytesIO()
    np.savez(
        archive, allow_pickle=False, **arrays, **{name: getattr(state, name) for name in _ARRAYS}
    )
    body = archive.getvalue()
    header = b"%s%d\n%s\n" % (_MAGIC, FORMAT_VERSION, hashlib.sha256(body).hexdigest().encode())
    files.write_atomically(folder / FILE, header + body, 0o600)


def load(folder: Path) -> State | None:
    path = folder / FILE
    if not path.exists():
        return None
    if os.stat(path).st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise BeamDpError(
            f"{path} can be read by others, and it holds the key and raw counts. If nobody has "
            f"read it, run: chmod 600 {path}"
        )
    title, checksum, body = [*path.read_bytes().split(b"\n", 2), b"", b""][:3]
    version = title.removeprefix(_MAGIC)
    if title.startswith(_MAGIC) and version.isdigit() and int(version) != FORMAT_VERSION:
        raise BeamDpError(
            f"{path} has format version {int(version)}, and this beam-dp reads version "
            f"{FORMAT_VERSION}. Upgrade beam-dp."
        )
    if not version.isdigit() or hashlib.sha256(body).hexdigest().encode() != checksum:
        raise BeamDpError(
            f"{path} is damaged: its checksum does not match. Restore the copy made after the "
            "last run. With none, start a new release, in new folders, where this one ends."
        )
    with np.load(io.BytesIO(body), allow_pickle=False) as archive:
        about = json.loads(archive["about"].tobytes())
        return State(
            origin=Origin.from_dict(about["origin"]),
            key=Key(archive["key"].tobytes()),
            pending={n: archive[f"pending{i}"].tobytes() for i, n in enumerate(about["pending"])},
            **{name: about[name] for name in _FIELDS},
            **{name: archive[name] for name in _ARRAYS},
        )
