"""The `input` section."""

from typing import Any

from beam_dp.spec import clock, limits, types
from beam_dp.spec.document import Node
from beam_dp.spec.fields import parse_length
from beam_dp.spec.time_patterns import compile_strptime

CHOICES = {
    "on_bad_rows": ("fail", "skip"),
    "delimiter": tuple(types.DELIMITERS),
    "thousands": tuple(types.THOUSANDS),
}
LISTS = ("time", "sensor", "columns", "time_format", "sheet")
_FLAGS = ("ignore_zeros", "cumulative", "changes", "round_counts")
_NO_PEOPLE = "what a row counts then depends on the row before it, which may be another person's"
# A key, the keys that it rules out, and why.
_CLASHES = [
    (
        "wide",
        ("sensor", "count", "person", "debounce", "changes"),
        "a wide table has one column per sensor",
    ),
    ("debounce", ("count",), "it needs one row per event"),
    ("cumulative", ("person",), _NO_PEOPLE),
    ("changes", ("person",), _NO_PEOPLE),
    ("cumulative", ("changes", "debounce"), "the rows are readings of a register"),
    ("changes", ("count", "debounce"), "each change is one event"),
    ("value", ("wide", "debounce", "cumulative", "changes"), "each row needs a value of its own"),
]


def _value(key: str, node: Node, time: clock.Clock) -> Any:
    if key in LISTS:
        names = node.texts()
        if key in ("time", "sensor", "columns") and len({n.lower() for n in names}) < len(names):
            raise node.error("a column is named twice. Give each a name of its own.")
        return names
    if key in CHOICES:
        return node.choice(CHOICES[key])
    if key == "where":
        return {column: kept.texts() for column, kept in node.entries().items()}
    if key == "rename":
        return {column: other.text() for column, other in node.entries().items()}
    if key == "wide":
        return "times" if node.text() == "times" else node.flag()
    if key == "debounce":
        return parse_length(node, time.period, 1000)
    if key == "max_count":
        return node.integer(1, limits.COUNT)
    return node.flag() if key in _FLAGS else node.text()


def parse_input(node: Node, time: clock.Clock) -> types.Input:
    fields = node.fields((), types.Input.__dataclass_fields__)
    values = {key: _value(key, item, time) for key, item in fields.items()}
    for key, others, why in _CLASHES:
        for other in others:
            if values.get(key) and values.get(other):
                raise fields[other].error(f"it does not go with input.{key}: {why}. Remove one.")
    has_counts = values.get("count") or values.get("wide") is True
    for key in ("cumulative", "max_count", "round_counts", "thousands"):
        if values.get(key) and not has_counts:
            raise fields[key].error("it is about counts. Add input.count, or input.wide: true.")
    if values.get("changes") and "where" not in values:
        raise fields["changes"].error("it needs input.where, such as {state: [ON]}. Add that.")
    if values.get("wide"):
        values["sensor"] = ()
    if values.get("wide") == "times":
        for key in {"time", "id"} & fields.keys():
            raise fields[key].error("with wide: times, each cell is an event's time. Remove this.")
        values["time"] = ()
    source = types.Input(**values)
    if source.debounce and (clock.HOUR if time.calendar else time.period) % source.debounce:
        whole = "an hour" if time.calendar else f"the period of {time.length}"
        raise fields["debounce"].error(
            f"{whole} is no multiple of it. Choose an interval that divides the period."
        )
    for pattern in source.time_format:
        if pattern not in (*types.UNIX_UNITS, "excel"):
            with fields["time_format"].blamed():
                compile_strptime(pattern)
    return source
