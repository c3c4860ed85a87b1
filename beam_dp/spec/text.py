"""Telling a text file's encoding from its first bytes."""

import codecs
import logging
import re
import unicodedata

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def wide_encoding(head: bytes) -> str | None:
    """The codec of a UTF-16 or UTF-32 file, or None for one with ASCII as single bytes."""
    for mark, codec in _MARKS.items():
        if head.startswith(mark):
            return codec
    # With no mark, the first line must begin and end as such text does.
    end = re.search(rb"[\r\n]", head)
    for parity, codec in enumerate(("utf-16-be", "utf-16-le")):
        begins = head[parity:8:2].count(0) >= 3 and 0 not in head[1 - parity : 8 : 2]
        if begins and (
            not end or (end.start() % 2 != parity and head[end.start() ^ 1 :][:1] in b"\0")
        ):
            return codec
    return None


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("beam_dp.cp1252", _as_windows_1252)


def decode_narrow(data: bytes) -> str:
    """UTF-8, with bytes that are not valid in it read as Windows-1252."""
    return data.decode("utf-8", "beam_dp.cp1252").replace("\ufeff", "")


def decode(data: bytes, place: object) -> str:
    """A file of names. Accents get one spelling, so that names which look alike are alike."""
    codec = wide_encoding(data)
    text = data.decode(codec, "replace") if codec else decode_narrow(data)
    if not codec and "\ufffd" in data.decode("utf-8", "replace"):
        logging.getLogger("beam_dp").warning(
            "%s is not UTF-8, and was read as Windows-1252. If it is not that, save it as UTF-8.",
            place,
        )
    return unicodedata.normalize("NFC", text)
