"""Rows that stand for many people: what one of them can change.

With `input.person`, a row is one person's own, and `bounding` limits it however it is read.
Without it, a row with a count may be shared. An event then adds one to that count, and nothing
else about the row may follow from it:

- Whether the row is kept, and its sensor, time and id, must not come from the count's column or
  from the value's. `faults` finds the specs in which they do.
- A count is read by a function that moves by at most one when the count does: halves are rounded
  up, `max_count` cuts, and no count vanishes at a threshold (`logs.values.parse_counts`).
- Of several copies of a row, the highest count is taken, which moves no more than they do.
- A shared row's value is a mean. One person's own value cannot be clamped inside it, and the
  source's rounding of it is multiplied by the count. All that is sure is that the row adds
  between -M and M times the largest value, for M = `max_count`. So one person can do what 2M
  events can, and `faults` asks for bounds that allow for as many.
"""

from collections.abc import Iterator

from beam_dp.spec.types import Input, Spec


def are_shared(source: Input) -> bool:
    return bool(source.count or source.wide is True) and not source.person


def has_means(spec: Spec) -> bool:
    """Whether the values of shared rows are published."""
    return are_shared(spec.input) and any(output.statistic != "count" for output in spec.outputs)


def faults(spec: Spec) -> Iterator[str]:
    """Why the guarantee cannot hold for a spec, each with its fix."""
    source, bound = spec.input, min(spec.privacy.events_per_visit)
    if not are_shared(source):
        return
    if has_means(spec) and not (source.max_count and 2 * source.max_count <= bound):
        yield (
            "input.value: with input.count, a value is the mean of many people. One of them can "
            "move it for all, by an extreme value or by tipping its rounding. Use a log with a row "
            "for each event, or set input.person if each row is one person's. Otherwise set "
            "input.max_count, and privacy.events_per_visit to twice that for each row of a zone "
            "and period that one person is in."
        )
    moved = spec.sensors if source.wide else filter(None, [source.count, source.value])
    movable = {name.casefold() for name in moved}
    roles = {
        "time": source.time,
        "sensor": source.sensor,
        "id": [source.id] if source.id and not source.is_sequence else [],
        "where": [name for name in source.where if not _keeps_small_counts(name, source, bound)],
    }
    for key, names in roles.items():
        for name in names:
            if name.casefold() in movable:
                yield (
                    f"input.{key}: the column '{name}' is one that each person in a row changes. "
                    "One of them could then decide whether and where all the others count. Name "
                    "another column. To limit counts, use input.max_count."
                )


def _keeps_small_counts(name: str, source: Input, bound: int) -> bool:
    """Whether `where` keeps only counts so small that one person may add as many."""
    is_count = name == source.count and not source.cumulative
    return is_count and all(kept.isdecimal() and int(kept) <= bound for kept in source.where[name])
