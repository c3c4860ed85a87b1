"""The file operations that formats need. `transforms.storage` does them for gs:// and s3://."""

import glob
import os
import shutil
from pathlib import Path
from typing import IO

from beam_dp.files import write_atomically


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def is_remote(path: str) -> bool:
    return "://" in path


def is_hidden(relative_path: str) -> bool:
    """Data sets keep what is not data under names that start with a dot or an underscore."""
    return any(part.startswith((".", "_")) for part in relative_path.split("/"))


def is_inside(path: str, folder: str) -> bool:
    path, folder = (p if is_remote(p) else os.path.realpath(p) for p in (path, folder))
    return join(path, "").startswith(join(folder, ""))


class Storage:
    """The local file system."""

    def match(self, pattern: str) -> dict[str, int]:
        """The sizes of the files that a glob names. A folder stands for all data below it."""
        pattern = os.path.expanduser(pattern)
        found: dict[str, int] = {}
        for path in [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True):
            if os.path.isdir(path):
                below = [join(path, name) for name in self.list(path) if not is_hidden(name)]
            else:
                below = [path] if path == pattern or not is_hidden(Path(path).name) else []
            found |= {os.path.abspath(each): os.path.getsize(each) for each in below}
        return found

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

    def read(self, path: str) -> bytes:
        with self.open(path) as file:
            return file.read()

    def write(self, path: str, data: bytes) -> None:
        """Readers see all of the data or none."""
        write_atomically(Path(path), data)

    def rename(self, source: str, target: str) -> None:
        os.replace(source, target)

    def remove_folder(self, folder: str) -> None:
        shutil.rmtree(folder, ignore_errors=True)
