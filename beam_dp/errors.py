"""The one error that users are meant to see, and helpers that word it."""

import difflib
import importlib
import re
from collections.abc import Iterable
from types import ModuleType

# Controls, line separators, marks that reorder text, and halves of surrogate pairs.
_UNPRINTABLE = re.compile(
    "[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def printable(text: str) -> str:
    """Text that cannot steer a terminal or begin a new line. JSON and YAML read its escapes."""
    return _UNPRINTABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


class BeamDpError(ValueError):
    """A wrong spec, flag, model or input. The message names the place, the cause and the fix."""

    def __init__(self, message: object = "") -> None:
        super().__init__(printable(str(message)))


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names joined for a message, cut short when there are many."""
    texts = [printable(str(name)[:60]) for name in names]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, or lists them when none is close."""
    choices = list(choices)
    close = difflib.get_close_matches(word[:100].lower(), choices, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Use one of: {listing(choices)}."


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Imports an optional dependency, or names the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise BeamDpError(
            f"{purpose} needs the '{extra}' extra. Install beam-dp again with it, for example "
            f"pip install '.[{extra}]' in a checkout."
        ) from None
