"""One event as a Python object."""

from typing import Any, NamedTuple


class Event(NamedTuple):
    """One event, for a PCollection of your own. The spec's column names do not apply to it.

    Attributes:
        sensor: An id that the spec's zones list.
        time: A datetime, a Beam Timestamp, Unix seconds or ISO 8601 text. With no offset it is
            local to the spec's time zone.
        count: How many events this stands for.
        person: Whose event it is. Needed when the spec has `input.person`.
        id: Copies of an event with the same id are counted once.
    """

    sensor: Any
    time: Any
    count: int = 1  # type: ignore[assignment]
    person: Any = None
    id: Any = None
