"""Brings together all messages to each key in a bounded job.

For a GroupByKey, Flink joins a key's values into one record, and fails if that is larger than a
sort buffer of a few megabytes. There, messages travel in small chunks and are collected in state,
and a timer says when all have come. Other runners get a GroupByKey, as Prism can fire such a timer
too early. Counting the chunks instead would fork the graph and join it again, and for each such
fork Flink sets aside a quarter of a task manager's default network memory.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, TimestampCombiner
from apache_beam.typehints import typehints

from beam_dp.transforms.runtime import bags, runners
from beam_dp.transforms.runtime.messages import Message

_CHUNK_BYTES = 1 << 18
DELIVERED_TWICE = "The runner handed a key over before all of its input had come."


class GroupMessages(beam.PTransform):
    """With `holds_watermark`, later steps may give their outputs any timestamp without being
    late. Each key then needs one message with the earliest timestamp, as an Impulse has."""

    def __init__(self, holds_watermark: bool = False) -> None:
        super().__init__()
        self._holds_watermark = holds_watermark

    def expand(self, messages: Any) -> Any:
        runner, key = runners.of(messages), messages.element_type.tuple_types[0]
        if runner.has_small_records:
            grouped = typehints.KV[key, typehints.Iterable[Message]]
            collect = beam.ParDo(_CollectFn()).with_output_types(grouped)
            return in_chunks(messages) | "Collect" >> collect
        if not (self._holds_watermark and runner.has_batch_watermarks):
            return messages | "Group" >> beam.GroupByKey()
        earliest = TimestampCombiner.OUTPUT_AT_EARLIEST
        return (
            messages
            | "HoldWatermark" >> beam.WindowInto(GlobalWindows(), timestamp_combiner=earliest)
            | "Group" >> beam.GroupByKey()
            | "DefaultWindowing" >> beam.WindowInto(GlobalWindows())
        )


def in_chunks(messages: Any) -> Any:
    chunk = typehints.KV[messages.element_type.tuple_types[0], bytes]
    return messages | "Cut" >> beam.FlatMap(_cut).with_output_types(chunk)


def _cut(keyed: tuple[Any, Message[Any]]) -> Iterator[tuple[Any, bytes]]:
    return ((keyed[0], chunk) for chunk in bags.chunks(keyed[1], _CHUNK_BYTES))


def hold(chunk: tuple[Any, bytes], held: Any, timer: Any) -> None:
    held.add(chunk[1])
    timer.set(GlobalWindow().max_timestamp())


def take(held: Any) -> list[Message[Any]]:
    messages = bags.read_all(held)
    held.clear()
    return messages


class _CollectFn(beam.DoFn):
    HELD, ENDED = bags.spec("chunks"), bags.spec("ended")
    TIMER = userstate.TimerSpec("end", userstate.TimeDomain.WATERMARK)

    def process(
        self,
        chunk: tuple[Any, bytes],
        held: Any = beam.DoFn.StateParam(HELD),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> None:
        hold(chunk, held, timer)

    @userstate.on_timer(TIMER)
    def end(
        self,
        key: Any = beam.DoFn.KeyParam,
        held: Any = beam.DoFn.StateParam(HELD),
        ended: Any = beam.DoFn.StateParam(ENDED),
    ) -> Iterator[tuple[Any, Iterable[Message[Any]]]]:
        if messages := take(held):
            if bags.read(ended):
                raise RuntimeError(DELIVERED_TWICE)
            bags.write(ended, True)
            yield key, messages
