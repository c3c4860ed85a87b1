"""Paths such as gs:// and s3://, through Beam's FileSystems."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from typing import IO, Any

from apache_beam.io.filesystem import BeamIOError, CompressionTypes
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.value_provider import RuntimeValueProvider

from beam_dp.errors import BeamDpError
from beam_dp.storage import globs
from beam_dp.storage.local import Storage, is_remote, join

_EXTRAS = {"gs": "gcp", "s3": "aws"}


_OPTIONS: dict[str, Any] = {}


def absolute(path: str | os.PathLike[str]) -> str:
    """Workers have other working folders."""
    return path if isinstance(path, str) and is_remote(path) else os.path.abspath(path)


def use_options(options: Any) -> None:
    """For paths that are used before a pipeline runs. Workers get the options from Beam."""
    FileSystems.set_options(options)
    _OPTIONS.clear()
    _OPTIONS.update(options.get_all_options())


def _find(pattern: str) -> dict[str, Any]:
    try:
        FileSystems.get_filesystem(pattern)
    except ValueError:
        extra = _EXTRAS.get(pattern.partition(":")[0])
        fix = (
            f"Install beam-dp with the '{extra}' extra"
            if extra
            else "Use gs://, s3:// or a local path"
        )
        raise BeamDpError(f"{pattern}: Beam has no file system for this path. {fix}.") from None
    try:
        found = FileSystems.match([pattern])[0].metadata_list
    except BeamIOError as error:
        cause = next(iter((error.exception_details or {}).values()), error)
        raise BeamDpError(
            f"{pattern.removesuffix('**')}: cannot list it ({cause}). Check the bucket's name, and "
            "your access to it."
        ) from None
    return {file.path: file for file in found if not file.path.endswith("/")}


def _sizes(prefix: str) -> dict[str, int]:
    """Of all objects whose paths begin so. Beam's own globs differ from local ones."""
    return {path: file.size_in_bytes for path, file in _find(glob.escape(prefix) + "**").items()}


def _file(path: str) -> Any:
    is_bucket = "/" not in path.partition("://")[2].rstrip("/")
    return None if is_bucket else _find(glob.escape(path)).get(path)


class BeamStorage(Storage):
    """Local paths keep the durable writes of `Storage`. Object stores write atomically anyway."""

    def match(self, pattern: str) -> dict[str, int]:
        if not is_remote(pattern):
            return super().match(pattern)
        if file := _file(pattern):
            return {pattern: file.size_in_bytes}
        below = {} if "*" in pattern else _sizes(join(pattern, ""))
        if below or not glob.has_magic(pattern):
            pattern = glob.escape(join(pattern, ""))
        else:
            below = _sizes(re.split(r"[*?[]", pattern)[0])
        return {path: size for path, size in below.items() if globs.matches(pattern, path)}

    def identity(self, path: str) -> object:
        return path if is_remote(path) else super().identity(path)

    def list(self, folder: str) -> list[str]:
        if not is_remote(folder):
            return super().list(folder)
        return sorted(path.removeprefix(join(folder, "")) for path in _sizes(join(folder, "")))

    def exists(self, path: str) -> bool:
        return bool(_file(path)) if is_remote(path) else super().exists(path)

    def open(self, path: str) -> IO[bytes]:
        if not is_remote(path):
            return super().open(path)
        return FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED)

    def write(self, path: str, data: bytes) -> None:
        if not is_remote(path):
            return super().write(path, data)
        with FileSystems.create(path, compression_type=CompressionTypes.UNCOMPRESSED) as file:
            file.write(data)
        return None

    def settings(self) -> Mapping[str, Any]:
        return _OPTIONS or RuntimeValueProvider.runtime_options or {}

    def stamp(self, path: str) -> str | None:
        if not is_remote(path):
            return super().stamp(path)
        file = _file(path)
        return file and f"{file.size_in_bytes} {file.last_updated_in_seconds}"

    def remove(self, paths: Iterable[str]) -> None:
        paths = [*paths]
        if remote := [*filter(is_remote, paths)]:
            FileSystems.delete(remote)
        super().remove(path for path in paths if not is_remote(path))

    def rename(self, source: str, target: str) -> None:
        if not is_remote(source):
            return super().rename(source, target)
        return FileSystems.rename([source], [target])

    def remove_folder(self, folder: str) -> None:
        if not is_remote(folder):
            super().remove_folder(folder)
        else:
            self.remove(join(folder, name) for name in self.list(folder))


STORAGE = BeamStorage()
