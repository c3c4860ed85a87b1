"""What scheduled runs and durable streams share: from stored states through the three steps, to
the results that a commit needs."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput

from beam_dp.jobs import engine
from beam_dp.jobs.continuation import Beginning, Ending
from beam_dp.plan.design import Plan
from beam_dp.store import encoding
from beam_dp.transforms import count, postfilter, privatize
from beam_dp.transforms.runtime.messages import KEYED, Message, Start, to_key

# The outputs of the step that loads the state.
BUCKETS, SHARDS, GROUPS, COMMIT = TAGS = "buckets", "shards", "groups", "commit"
_SIGNAL, _ESTIMATES = "signal", "estimates"
_MOST_KINDS = 16  # of results


def hand_out(
    start: Start[Any], beginning: Beginning, plan: Plan, buckets: int, senders: int | None = None
) -> Iterator[TaggedOutput]:
    """Starts for every person bucket, shard and group. A bucket waits for so many `senders`."""
    starts = {
        BUCKETS: count.bucket_starts(start.holding(beginning.usage), plan.spec, buckets, senders),
        SHARDS: privatize.shard_starts(start, beginning.shards, "", beginning.key),
        GROUPS: postfilter.group_starts(start, beginning.groups),
    }
    return (TaggedOutput(tag, each) for tag, own in starts.items() for each in own)


def filter_counts(
    counts: Any, bucket_ends: Any, starts: Any, plan: Plan, owner: str = ""
) -> dict[str, Any]:
    """The second and the third step. Gives the results of all three, by kind."""
    signal, shard_ends = privatize.add_noise(
        counts, starts[SHARDS], plan, keeps_ends=True, owner=owner
    )
    estimates, group_ends = postfilter.estimate(
        signal, starts[GROUPS], plan, keeps_ends=True, owner=owner
    )
    ends = {BUCKETS: bucket_ends, SHARDS: shard_ends, GROUPS: group_ends}
    return ends | {_SIGNAL: signal, _ESTIMATES: estimates}


def result_senders(plan: Plan, buckets: int) -> int:
    """How many keys send the results of `filter_counts`."""
    return buckets + 2 * len(plan.prefilter.shards) + 2 * len(plan.groups)


@encoding.named("result")
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    kind: str
    number: int  # of the key that made it
    value: Any


def to_commit(results: dict[str, Any]) -> list[Any]:
    """Addresses all results to the one key that commits."""
    return [
        own | f"Collect({kind})" >> beam.Map(_to_commit, kind, place).with_output_types(KEYED)
        for place, (kind, own) in enumerate(results.items())
    ]


def _to_commit(element: Any, kind: str, place: int) -> Any:
    (_, number), message = element
    value = message.content.filter if kind == SHARDS else message.content  # without the key
    sender = number * _MOST_KINDS + place  # any number that no other sender has
    result = Result(kind, number, value)
    return to_key(0, Message(sender, message.first, message.stop, result, message.round))


class Results:
    """All that has been sent to a commit."""

    def __init__(self, messages: Iterable[Message[Result]]) -> None:
        self._found: dict[str, dict[int, list[Any]]] = {}
        for message in sorted(messages, key=lambda each: (each.content.number, each.first)):
            result = message.content
            self._found.setdefault(result.kind, {}).setdefault(result.number, []).append(
                result.value
            )

    def by_key(self, kind: str) -> list[list[Any]]:
        """In the order of the keys, and then of time."""
        return list(self._found.get(kind, {}).values())

    def of_kind(self, kind: str) -> list[Any]:
        return [value for own in self.by_key(kind) for value in own]

    def ending(self, plan: Plan, buckets: int) -> Ending:
        shards, groups = len(plan.prefilter.shards), len(plan.groups)
        ends: Sequence[list[Any]] = [self.of_kind(kind) for kind in (BUCKETS, SHARDS, GROUPS)]
        if list(map(len, ends)) != [buckets, shards, groups]:
            raise RuntimeError("The runner lost a part of the job's results.")
        return Ending(
            usage=np.concatenate(ends[0]),
            shards=ends[1],
            groups=ends[2],
            signal=np.vstack([np.hstack(blocks) for blocks in self.by_key(_SIGNAL)]),
            estimates=engine.side_by_side(plan, self.by_key(_ESTIMATES)),
        )
