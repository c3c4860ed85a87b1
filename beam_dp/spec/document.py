"""A YAML document as a tree of text that knows where each value was typed.

YAML's own typing would turn the sensor `ON` into a boolean and `007` into 7. Here every scalar
stays text until the key that holds it asks for a number.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import yaml

from beam_dp.errors import BeamDpError, suggest
from beam_dp.spec import limits

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NOTHING = ("~", "null")


@dataclasses.dataclass
class _Raw:
    value: Any  # text, a list of _Raw, or a dict of text to _Raw
    line: int = 0
    size: int = 1
    quoted: bool = False  # so that a column can be named null


@dataclasses.dataclass(frozen=True)
class Node:
    """A value of the spec, with the file and the key path to blame for it."""

    raw: _Raw
    source: str
    path: str = ""

    def error(self, message: str) -> BeamDpError:
        line = f", line {self.raw.line}" if self.raw.line else ""
        return BeamDpError(f"{self.source}{line}: {self.path or 'the top level'}: {message}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Adds this node's place to an error from code that does not know it."""
        try:
            yield
        except BeamDpError as error:
            raise self.error(str(error)) from None

    @property
    def is_text(self) -> bool:
        return isinstance(self.raw.value, str)

    @property
    def is_nothing(self) -> bool:
        return self.raw.value == "" or (not self.raw.quoted and self.raw.value in _NOTHING)

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.raw.value, dict)

    def text(self) -> str:
        if not self.is_text:
            raise self.error(
                "expected one value, not a list or mapping. Quote text that has brackets or braces."
            )
        if not self.raw.value.strip():
            raise self.error("the value is empty. Fill it in.")
        return str(self.raw.value).strip()

    def choice(self, choices: Iterable[str]) -> str:
        if self.text() not in choices:
            raise self.error(f"unknown value {self.text()[:40]!r}. {suggest(self.text(), choices)}")
        return self.text()

    def flag(self) -> bool:
        if self.text().lower() not in ("true", "yes", "false", "no"):
            raise self.error(f"{self.text()[:40]!r} is neither true nor false. Use one of them.")
        return self.text().lower() in ("true", "yes")

    def number(self, low: float = -1e12, high: float = 1e12) -> float:
        text = self.text()
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise self.error(f"{text[:40]!r} is not a number. Write it as 2, 0.5 or 1e-6.")
        if not low <= value <= high:
            raise self.error(f"{text[:40]} is out of range. Use {low:,.12g} to {high:,.12g}.")
        return value

    def integer(self, low: int, high: int) -> int:
        value = self.number(low, high)
        if value != int(value):
            raise self.error(f"{value:g} has a fraction. Use a whole number.")
        return int(value)

    def items(self) -> list[Node]:
        """The entries of a list. A single value counts as a list of one."""
        if not isinstance(self.raw.value, list):
            return [self]
        if not self.raw.value:
            raise self.error("the list is empty. Add at least one entry.")
        return [Node(raw, self.source, f"{self.path}[{i}]") for i, raw in enumerate(self.raw.value)]

    def texts(self) -> tuple[str, ...]:
        return tuple(item.text() for item in self.items())

    def entries(self) -> dict[str, Node]:
        """A mapping whose keys the user chooses."""
        if not self.is_mapping or not self.raw.value:
            raise self.error(
                "expected a mapping. Write `key: value`, with a space after the colon."
            )
        prefix = f"{self.path}." if self.path else ""
        return {key: Node(raw, self.source, prefix + key) for key, raw in self.raw.value.items()}

    def fields(self, required: Iterable[str], optional: Iterable[str] = ()) -> dict[str, Node]:
        """A mapping with fixed keys. An optional key left empty counts as absent."""
        required = list(required)
        known = [*required, *optional]
        found = {} if self.raw.value == {} else self.entries()
        for key, node in found.items():
            if key not in known:
                raise node.error(f"unknown key. {suggest(key, known)}")
        for key in required:
            if key not in found:
                raise self.error(f"the key '{key}' is missing. Add it.")
        return {k: n for k, n in found.items() if k in required or not n.is_nothing}


def from_python(value: Any, source: str) -> Node:
    """The tree of plain dicts, lists, numbers, dates and text."""
    budget = iter(range(limits.SPEC_NODES))

    def convert(item: Any, depth: int) -> _Raw:
        if depth > limits.SPEC_DEPTH or next(budget, None) is None:
            raise BeamDpError(f"{source}: too large or nested too deeply. See docs/spec.md.")
        if isinstance(item, Mapping):
            return _Raw({str(key): convert(inner, depth + 1) for key, inner in item.items()})
        if isinstance(item, list | tuple | range | np.ndarray):
            return _Raw([convert(inner, depth + 1) for inner in item])
        if isinstance(item, numbers.Real) and not isinstance(item, numbers.Integral):
            return _Raw(repr(float(item)))
        return _Raw("" if item is None else str(item), quoted=True)

    return Node(convert(value, 0), source)


def from_yaml(text: str, source: str) -> Node:
    try:
        return Node(_compose(yaml.parse(text, Loader=_LOADER), source), source)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise BeamDpError(
            f"{source}{line}: not valid YAML: {problem}. Check brackets and quotes, and indent "
            "with spaces, not tabs."
        ) from None


def _compose(events: Iterable[Any], source: str) -> _Raw:
    """Builds the tree without recursion, so that limits apply before any damage is done."""
    anchors: dict[str, _Raw] = {}
    open_nodes: list[tuple[Any, list[_Raw]]] = [(None, [])]
    total = 0

    def refuse(line: int, message: str) -> BeamDpError:
        return BeamDpError(f"{source}, line {line}: {message}")

    for event in events:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.CollectionStartEvent):
            if len(open_nodes) > limits.SPEC_DEPTH:
                raise refuse(line, f"nested over {limits.SPEC_DEPTH} levels deep. Flatten it.")
            open_nodes.append((event, []))
            continue
        if isinstance(event, yaml.CollectionEndEvent):
            event, children = open_nodes.pop()
            is_mapping = isinstance(event, yaml.MappingStartEvent)
            value = _pair_up(children, source) if is_mapping else children
            raw = _Raw(value, event.start_mark.line + 1, 1 + sum(c.size for c in children))
        elif isinstance(event, yaml.ScalarEvent):
            raw = _Raw(event.value, line, quoted=bool(event.style))
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise refuse(line, f"*{event.anchor} is not defined yet. Define it above.")
            raw = anchors[str(event.anchor)]
            total += raw.size
        else:
            continue
        total += 1
        if total > limits.SPEC_NODES:
            raise refuse(line, f"over {limits.SPEC_NODES:,} values, with aliases. Use fewer.")
        if event.anchor:
            anchors[event.anchor] = raw
        open_nodes[-1][1].append(raw)
    documents = open_nodes[0][1]
    if len(documents) != 1:
        raise BeamDpError(f"{source}: found {len(documents)} YAML documents. Write exactly one.")
    return documents[0]


def _pair_up(children: list[_Raw], source: str) -> dict[str, _Raw]:
    own: dict[str, _Raw] = {}
    for key, value in zip(children[::2], children[1::2]):
        place = f"{source}, line {key.line}"
        if not isinstance(key.value, str) or not key.value.strip():
            raise BeamDpError(f"{place}: a key must be text. Quote it if it has braces.")
        name = key.value.strip()
        if name in own:
            raise BeamDpError(
                f"{place}: the key '{name}' is repeated from line {own[name].line}. Keep one."
            )
        own[name] = dataclasses.replace(value, line=key.line)
    if "<<" in own and isinstance(own["<<"].value, dict):
        return own.pop("<<").value | own
    return own
