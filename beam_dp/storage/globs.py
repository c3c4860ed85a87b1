"""What a glob names, in the same way for local files and for object stores."""

import fnmatch
from collections.abc import Sequence


def is_hidden(relative_path: str) -> bool:
    """Data sets keep what is not data under names that start with a dot or an underscore."""
    return any(part.startswith((".", "_")) for part in relative_path.split("/"))


def matches(pattern: str, path: str) -> bool:
    """Whether a glob names a file, or a folder above it. `**` stands for any folders. A hidden
    name matches only where the glob spells its first character out."""
    return _matches(pattern.split("/"), path.split("/"))


def _matches(wanted: Sequence[str], parts: Sequence[str]) -> bool:
    if not wanted or list(wanted) == [""]:
        return bool(parts or not wanted) and not is_hidden("/".join(parts))
    if wanted[0] == "**" and _matches(wanted[1:], parts):
        return True
    if not parts or (is_hidden(parts[0]) and not is_hidden(wanted[0])):
        return False
    if wanted[0] == "**":
        return _matches(wanted, parts[1:])
    return fnmatch.fnmatchcase(parts[0], wanted[0]) and _matches(wanted[1:], parts[1:])
