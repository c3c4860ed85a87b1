"""Finds the columns that a spec names among those of a file."""

import unicodedata
from collections.abc import Sequence

from beam_dp.errors import BeamDpError, listing
from beam_dp.spec.types import FILE_NAME, Spec


def plain_name(name: str) -> str:
    """A column name without regard to letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


class Wanted:
    """The columns to read. In a wide table, any but one of the sensors' may be absent."""

    def __init__(self, spec: Spec) -> None:
        source = spec.input
        self.keys = dict.fromkeys(source.time, "input.time") | dict.fromkeys(
            source.where, "input.where"
        )
        self.keys |= {name: "input.sensor" for name in source.sensor if name != FILE_NAME}
        for key in ("count", "person", "id", "value"):
            if name := getattr(source, key):
                self.keys[name] = f"input.{key}"
        self.optional = [name for name in spec.sensors if name not in self.keys] * bool(source.wide)
        self.keys |= dict.fromkeys(self.optional, "zones")
        self.nothing = None if source.wide == "times" else 0  # a cell with no events
        # `rename` is read both ways, so it does not matter which of the names the spec uses.
        alike: dict[str, list[str]] = {}
        for other, own in source.rename.items():
            names = alike.setdefault(plain_name(own), [own])
            alike[plain_name(other)] = names
            names.append(other)
        self.spellings = {n: [n, *alike.get(plain_name(n), ())] for n in self.keys}

    def _matches(
        self, name: str, places: dict[str, list[int]], nested: bool
    ) -> tuple[list[int], list[str]]:
        for spelling in self.spellings[name]:
            steps = spelling.split(".")
            for depth in range(len(steps), 0 if nested else len(steps) - 1, -1):
                if matches := places.get(plain_name(".".join(steps[:depth]))):
                    return matches, steps[depth:]
        return [], []

    def _search(self, found: Sequence[str], nested: bool) -> dict[str, tuple[list[int], list[str]]]:
        places: dict[str, list[int]] = {}
        for position, name in enumerate(found):
            places.setdefault(plain_name(name), []).append(position)
        return {name: self._matches(name, places, nested) for name in self.keys}

    def _missing(self, matches: dict[str, tuple[list[int], list[str]]]) -> list[str]:
        some = any(matches[name][0] for name in self.optional)
        return [
            n for n, (at, _) in matches.items() if not (at or (some and self.keys[n] == "zones"))
        ]

    def are_among(self, found: Sequence[str], nested: bool = False) -> bool:
        return not self._missing(self._search(found, nested))

    def paths(
        self, found: Sequence[str], place: str, nested: bool = True
    ) -> dict[str, tuple[int, list[str]]]:
        """The position of each wanted column in `found`, and the steps that lead on into it."""
        matches = self._search(found, nested)
        for name in self._missing(matches):
            key = self.keys[name]
            raise BeamDpError(
                f"{place}: there is no column '{name}', which {key} names. The columns found are: "
                f"{listing(found, 40)}. Correct {key}, give its other name under input.rename, or "
                "set input.columns if there is no header."
            )
        result = {}
        for name, (at, steps) in matches.items():
            if len(at) > 1 and len(at := [i for i in at if found[i] == name]) != 1:
                raise BeamDpError(
                    f"{place}: several columns are named '{name}'. Rename all but one."
                )
            if at:
                result[name] = at[0], steps
        return result

    def positions(self, found: Sequence[str], place: str) -> dict[str, int]:
        return {name: at for name, (at, _) in self.paths(found, place, nested=False).items()}
