"""The three steps for a release that goes on from a stored state, and ends in the next one."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np

from beam_dp.jobs import engine
from beam_dp.jobs.continuation import Beginning, Ending
from beam_dp.plan.design import Plan
from beam_dp.transforms import postfilter
from beam_dp.transforms.count import lane_starts
from beam_dp.transforms.opening import Noising
from beam_dp.transforms.parts import KEYED, START, Keyed, Part, keyed
from beam_dp.transforms.privatize import Noise
from beam_dp.transforms.stepping import Run

# The outputs of a step that hands out starts.
LANES, SHARDS, GROUPS = "lanes", "shards", "groups"
# What comes back. A part's source says which of these it is, and of which lane, shard or group.
_USAGE, _FILTER, _SIGNAL, _GROUP, _ESTIMATES = range(5)
_KINDS = 5


def hand_out(start: Part[Beginning], plan: Plan, lanes: int) -> Iterator[Any]:
    """Tagged starts for every lane, shard and group."""
    beginning, tagged = start.content, beam.pvalue.TaggedOutput

    def holding(content: Any) -> Part[Any]:
        return dataclasses.replace(start, source=START, content=content)

    for lane in lane_starts(holding(beginning.usage), plan.spec, lanes):
        yield tagged(LANES, lane)
    for number, shard in enumerate(beginning.shards):
        yield tagged(SHARDS, keyed(number, holding(Noising(beginning.key, shard))))
    for number, group in enumerate(beginning.groups):
        yield tagged(GROUPS, keyed(number, holding(group)))


def filter_onward(counts: Any, lane_ends: Any, starts: Any, plan: Plan, owner: str = "") -> Any:
    """Noise and post-filter. Gives all that `ending` needs, under one key for each round."""
    signal, shard_ends = (counts, starts[SHARDS]) | "Noise" >> Run(Noise(plan), True, owner)
    estimates, group_ends = postfilter.estimate(signal, starts[GROUPS], plan, True, owner)
    results = (lane_ends, shard_ends, signal, group_ends, estimates)
    return [
        result | f"Result{kind}" >> beam.Map(_label, kind).with_output_types(KEYED)
        for kind, result in enumerate(results)
    ]


def _label(element: Keyed, kind: int) -> Keyed:
    (_, number), part = element
    content = part.content.filter if kind == _FILTER else part.content
    return keyed(0, dataclasses.replace(part, source=number * _KINDS + kind, content=content))


def result_count(plan: Plan, lanes: int) -> int:
    return lanes + 2 * len(plan.prefilter.shards) + 2 * len(plan.groups)


def ending(parts: Iterable[Part[Any]], plan: Plan) -> Ending:
    found: list[dict[int, list[Any]]] = [{} for _ in range(_KINDS)]
    for part in sorted(parts, key=lambda part: (part.source, part.first)):
        number, kind = divmod(part.source, _KINDS)
        found[kind].setdefault(number, []).append(part.content)
    usage, shards, signal, groups, estimates = ([*each.values()] for each in found)
    if (len(shards), len(groups)) != (len(plan.prefilter.shards), len(plan.groups)):
        raise RuntimeError("The runner lost a part of the job's results.")
    return Ending(
        usage=np.concatenate([lane for (lane,) in usage]),
        shards=[shard for (shard,) in shards],
        groups=[group for (group,) in groups],
        signal=np.vstack([np.hstack(blocks) for blocks in signal]),
        estimates=engine.side_by_side(plan, estimates),
    )
