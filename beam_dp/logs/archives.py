"""Zip archives. Each member is read as a file of its own."""

import contextlib
import dataclasses
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO

from beam_dp.errors import BeamDpError
from beam_dp.spec import limits
from beam_dp.storage.globs import is_hidden
from beam_dp.storage.local import Storage

_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, UnicodeError)
_NOT_DATA = re.compile(
    r"(.*/)?(read_?me|licen[cs]e|lisez-?moi|liesmich)[^/]*|.*\.(pdf|md|html?|docx?|rtf|png|jpe?g)",
    re.IGNORECASE,
)


def is_zip(signature: bytes) -> bool:
    return signature.startswith((b"PK\x03\x04", b"PK\x05\x06")) and 0 in signature


@contextlib.contextmanager
def opened(
    path: str, storage: Storage, most_bytes: int = limits.ARCHIVE_BYTES
) -> Iterator[zipfile.ZipFile]:
    """A member is never unpacked beyond the size that the archive states for it."""
    try:
        with storage.open(path) as file, zipfile.ZipFile(file) as archive:
            unpacked, packed = (
                sum(each.file_size for each in archive.infolist()),
                file.seek(0, 2) or file.tell(),
            )
            most = min(max(limits.ARCHIVE_RATIO * packed, limits.ARCHIVE_FREE_BYTES), most_bytes)
            if unpacked > most:
                raise BeamDpError(
                    f"{path} unpacks to {unpacked:,} bytes, and the limit for it is {most:,}. "
                    "Unpack it yourself, or save its data as CSV."
                )
            yield archive
    except BeamDpError:
        raise
    except (*_DAMAGE, NotImplementedError, RuntimeError, ValueError) as error:
        raise BeamDpError(
            f"{path}: cannot unpack the zip file ({error}). Fetch it again, or unpack it yourself."
        ) from None


def members(path: str, storage: Storage) -> dict[str, int] | None:
    """The packed size of each member that may be a log. None for a workbook."""
    with opened(path, storage) as archive:
        found = [each for each in archive.infolist() if not each.is_dir()]
    names = [each.filename for each in found]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        return None
    if len(set(names)) < len(names):
        raise BeamDpError(f"{path} has two members with one name. Unpack it yourself.")
    sizes = {each.filename: each.compress_size for each in found}
    kept = {
        n: s
        for n, s in sizes.items()
        if not (is_hidden(n.removeprefix("./")) or _NOT_DATA.fullmatch(n))
    }
    if not kept:
        raise BeamDpError(f"{path} holds no log. Leave it out of the input.")
    return kept


@dataclasses.dataclass
class Inside(Storage):
    """The members of an archive, by the paths ARCHIVE/MEMBER."""

    archive: str
    outer: Storage

    def is_local(self, path: str) -> bool:
        return False

    @contextlib.contextmanager
    def open(self, path: str) -> Iterator[IO[bytes]]:  # type: ignore[override]
        with (
            opened(self.archive, self.outer) as archive,
            archive.open(path[len(self.archive) + 1 :]) as file,
        ):
            yield file
