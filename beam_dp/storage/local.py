"""The file operations that formats need. `transforms.runtime.storage` does them all for gs:// and s3://.

Conditional writes work on those without Beam, so that `release` can use a remote ledger.
"""

import contextlib
import glob
import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from beam_dp.files import locked, write_atomically
from beam_dp.storage import globs, objects


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def is_remote(path: str) -> bool:
    return "://" in path


def is_inside(path: str, folder: str) -> bool:
    path, folder = (p if is_remote(p) else os.path.realpath(p) for p in (path, folder))
    return join(path, "").startswith(join(folder, ""))


class Storage:
    """The local file system."""

    def match(self, pattern: str) -> dict[str, int]:
        """The sizes of the files that a glob names. A folder stands for all data below it."""
        pattern = os.path.expanduser(pattern)
        if os.path.exists(pattern):
            pattern = glob.escape(pattern)
        pattern, found = re.sub("//+", "/", pattern), []
        for path in glob.glob(pattern, recursive=True):
            found += (
                [join(path, name) for name in self.list(path)] if os.path.isdir(path) else [path]
            )
        return {os.path.abspath(p): os.path.getsize(p) for p in found if globs.matches(pattern, p)}

    def identity(self, path: str) -> object:
        """Equal for two names of one file."""
        status = os.stat(path)
        return status.st_dev, status.st_ino

    def list(self, folder: str) -> list[str]:
        """All files below a folder, relative to it."""
        paths = (Path(root, name) for root, _, names in os.walk(folder) for name in names)
        return sorted(path.relative_to(folder).as_posix() for path in paths)

    def exists(self, path: str) -> bool:
        return os.path.exists(path)

    def open(self, path: str) -> IO[bytes]:
        return open(path, "rb")

    def is_local(self, path: str) -> bool:
        """Whether a library can open the path for itself."""
        return not is_remote(path)

    @contextlib.contextmanager
    def local_copy(self, path: str) -> Iterator[str]:
        """A path on this machine with the file's content."""
        if self.is_local(path):
            yield path
            return
        with tempfile.TemporaryDirectory() as folder:
            with self.open(path) as source, open(f"{folder}/copy", "wb") as copy:
                shutil.copyfileobj(source, copy)
            yield f"{folder}/copy"

    def read(self, path: str) -> bytes:
        with self.open(path) as file:
            return file.read()

    def write(self, path: str, data: bytes) -> None:
        """Readers see all of the data or none."""
        write_atomically(Path(path), data)

    def write_uncached(self, path: str, data: bytes) -> None:
        """For a public file that will change."""
        if objects.is_object(path):
            objects.store_of(path, self.settings()).write(path, data, objects.ANY)
        else:
            self.write(path, data)

    def settings(self) -> Mapping[str, Any]:
        """Beam's options, for the clients of object stores."""
        return {}

    def read_version(self, path: str) -> tuple[bytes, str] | None:
        """A file's content and a name for this version of it, or None if there is no file."""
        if is_remote(path):
            return objects.store_of(path, self.settings()).read(path)
        try:
            data = Path(path).read_bytes()
        except FileNotFoundError:
            return None
        return data, hashlib.sha256(data).hexdigest()

    def replace(self, path: str, data: bytes, version: str | None, mode: int = 0o666) -> str | None:
        """Writes only if the file is still at `version`, or absent for None. Returns the new
        version, or None if another writer came first."""
        if is_remote(path):
            return objects.store_of(path, self.settings()).write(path, data, version)
        real = Path(os.path.realpath(path))  # so that a link is followed, not replaced
        with locked(real.with_name(real.name + ".lock")):
            found = self.read_version(str(real))
            if (found and found[1]) != version:
                return None
            write_atomically(real, data, mode)
        return hashlib.sha256(data).hexdigest()

    def stamp(self, path: str) -> str | None:
        """Text that changes when the file does, or None if there is no file."""
        try:
            status = os.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"

    def remove(self, paths: Iterable[str]) -> None:
        for path in paths:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(path)

    def rename(self, source: str, target: str) -> None:
        os.replace(source, target)

    def remove_folder(self, folder: str) -> None:
        shutil.rmtree(folder, ignore_errors=True)
