"""The one error that users are meant to see, and helpers that word it."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class BeamDpError(ValueError):
    """A wrong spec, flag, model or input. The message names the place, the cause and the fix."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names joined for a message, cut short when there are many."""
    texts = [str(name)[:60] for name in names]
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
