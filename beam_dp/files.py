"""Durable writes, locks and version checks for the files that beam-dp keeps."""

import contextlib
import json
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from beam_dp.errors import BeamDpError


def write_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """After a crash or a full disk, `path` holds its old content or all of `data`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # The leading dot hides a leftover from Parquet readers.
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def locked(path: Path, busy: str | None = None, shared: bool = False) -> Iterator[None]:
    """Holds a lock that dies with the process. Waits for it, unless a `busy` message is given."""
    import fcntl  # POSIX only, and only scheduled runs and ledgers need it

    path.parent.mkdir(parents=True, exist_ok=True)
    with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "rb") as file:
        try:
            kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
            fcntl.flock(file, kind | (fcntl.LOCK_NB if busy else 0))
        except BlockingIOError:
            raise BeamDpError(busy) from None
        yield


def read_small(path: str | Path, what: str, limit: int) -> bytes:
    """The content of a file that the user named, refused when absent or over `limit` bytes."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise BeamDpError(
            f"{path}: cannot read the {what}: {error.strerror}. Check the path."
        ) from None
    if len(data) > limit:
        raise BeamDpError(f"{path}: a {what} may have at most {limit:,} bytes. Check the path.")
    return data


def to_json(document: Any) -> bytes:
    return json.dumps(document, indent=2, ensure_ascii=False).encode() + b"\n"


def from_json(data: bytes, place: object, what: str, version: int) -> dict[str, Any]:
    """Parses a stored document and checks that this release can read its format."""
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise BeamDpError(
            f"{place}: the {what} is damaged: it is not JSON ({error}). Restore it from a copy."
        ) from None
    found = document.get("format_version") if isinstance(document, dict) else None
    if not isinstance(found, int) or found < 1:
        raise BeamDpError(f'{place}: this is no {what}: "format_version": {version} is missing.')
    if found > version:
        raise BeamDpError(
            f"{place}: the {what} has format version {found!r}, and this beam-dp reads "
            f"version {version}. Upgrade beam-dp."
        )
    return document


def require_writable_folder(path: str | Path) -> None:
    """Finds out before any work is done that a folder could not be made or written to."""
    nearest = next(p for p in (Path(path).absolute(), *Path(path).absolute().parents) if p.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise BeamDpError(f"{path}: {nearest} is not a folder that can be written. Choose another.")
