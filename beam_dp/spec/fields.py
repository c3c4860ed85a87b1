"""Values that several sections of a spec have."""

from beam_dp.errors import suggest
from beam_dp.spec import clock
from beam_dp.spec.document import Node


def parse_length(node: Node, period: int | None, least: int = 0) -> int:
    text = node.text()
    with node.blamed():
        micros = int(clock.parse_duration(text, period))
    if not least <= micros <= 36_500 * clock.DAY:
        raise node.error(f"{text} is out of range. Use {clock.format_duration(least)} to 36500d.")
    return micros


def zone_number(name: str, node: Node, numbers: dict[str, int]) -> int:
    if name not in numbers:
        raise node.error(f"there is no zone '{name[:40]}'. {suggest(name, numbers)}")
    return numbers[name]
