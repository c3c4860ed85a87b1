"""Finds the columns that a spec names among those of a file."""

import unicodedata
from collections.abc import Sequence

from beam_dp.errors import BeamDpError, listing
from beam_dp.spec.types import Spec


def wanted_columns(spec: Spec) -> dict[str, str]:
    """The columns to read, each with the spec key that names it."""
    source = spec.input
    wanted = dict.fromkeys(source.time, "input.time") | dict.fromkeys(source.where, "input.where")
    for key in ("sensor", "count", "person", "id"):
        if name := getattr(source, key):
            wanted[name] = f"input.{key}"
    return wanted | (dict.fromkeys(spec.sensors, "zones") if source.wide else {})


def plain_name(name: str) -> str:
    """A column name without regard to letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def find_columns(spec: Spec, found: Sequence[str], place: str) -> dict[str, int]:
    """The position of each wanted column in `found`."""
    places: dict[str, list[int]] = {}
    for position, name in enumerate(found):
        places.setdefault(plain_name(name), []).append(position)
    positions = {}
    for name, key in wanted_columns(spec).items():
        matches = places.get(plain_name(name), [])
        if not matches:
            raise BeamDpError(
                f"{place}: there is no column '{name}', which {key} names. The columns found are: "
                f"{listing(found, 40)}. Correct {key}, or set input.columns if there is no header."
            )
        if len(matches) > 1:
            matches = [position for position in matches if found[position] == name]
        if len(matches) != 1:
            raise BeamDpError(f"{place}: several columns are named '{name}'. Rename all but one.")
        positions[name] = matches[0]
    return positions
