"""Runs a filter for each key, from a start state to an end state, in every kind of job.

A key gets one `Start`, and messages from the keys of the step before. A bounded job groups them.
A stream waits until every sender has sent its share of the next periods, so no step depends on how
a runner orders timers.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate

from beam_dp.transforms.runtime import bags, graph, grouping, runners
from beam_dp.transforms.runtime.messages import (
    FOR_EVER,
    KEYED,
    End,
    Key,
    Keyed,
    Message,
    Start,
    to_key,
)

Sent = Iterable[tuple[int, Any]]  # the number of a key of the next step, and what it gets
_MADE, _ENDS = "made", "ends"


class Step(abc.ABC):
    """A filter, as a state and a step. `number` says which key it is called for."""

    # In a bounded job, Beam's state can cost a second shuffle, so most steps keep theirs in memory.
    always_stateful = False
    # Whether rows with timestamps of their own are made from what it sends.
    holds_watermark = False

    def senders(self, number: int) -> int:
        """In a stream: for how many senders the key waits."""
        return 1

    def check(self, state: Any) -> None:  # noqa: B027
        """Refuses a state from a savepoint that another plan made."""

    @abc.abstractmethod
    def combine(self, number: int, first: int, stop: int, messages: Iterable[Message[Any]]) -> Any:
        """Puts together the input of these periods."""

    def blocks(self, number: int, first: int, stop: int) -> Iterable[tuple[int, int]]:
        """The ranges of periods to advance by. They must not depend on the data."""
        return [(first, stop)]

    @abc.abstractmethod
    def advance(
        self, number: int, state: Any, combined: Any, first: int, stop: int
    ) -> tuple[Any, Sent]:
        """The state after one block, and what to send on."""


class RunStep(beam.PTransform):
    """Keyed messages and starts in; the step's keyed messages and its keyed ends out.

    Args:
        step: What to run.
        keeps_ends: Whether anything takes the ends, which is so in a release with a state folder.
        owner: In a stream, rounds whose names do not begin with this are an earlier job's.
    """

    def __init__(self, step: Step, *, keeps_ends: bool = False, owner: str = "") -> None:
        super().__init__()
        self._step, self._keeps_ends, self._owner = step, keeps_ends, owner

    def expand(self, inputs: Any) -> Any:
        step, bounded = self._step, all(each.is_bounded for each in inputs)
        messages = inputs | "Merge" >> beam.Flatten()
        messages.element_type = KEYED
        kind, label = _StatefulFn if step.always_stateful else _StepFn, None
        if not bounded:
            kind, label = _StatefulFn, "ParDo(_JoinFn)"
            messages = graph.without_empty_bundles(messages)
        elif step.always_stateful and runners.of(messages).has_small_records:
            kind, messages = _CollectingFn, grouping.in_chunks(messages)
        else:
            messages = messages | "Group" >> grouping.GroupMessages(step.holds_watermark)
        pardo = graph.pardo(kind(self._keeps_ends, bounded, self._owner), label, step=step)
        results = messages | "Step" >> pardo.with_outputs(_ENDS, main=_MADE)
        graph.keyed_outputs(results, [_MADE, _ENDS], bounded)
        return results[_MADE], results[_ENDS]


@dataclasses.dataclass(frozen=True)
class _Cell:
    """Where a key's `Start` for its next period is kept."""

    read: Callable[[], Any]
    write: Callable[[Start[Any]], object]

    @staticmethod
    def in_state(bag: Any) -> "_Cell":
        return _Cell(lambda: bags.read(bag), lambda start: bags.write(bag, start))

    @staticmethod
    def in_memory() -> "_Cell":
        held: dict[str, Start[Any]] = {}
        return _Cell(lambda: held.get("start"), lambda start: held.update(start=start))


class _StepFn(beam.DoFn):
    step: Step

    def __init__(self, keeps_ends: bool, bounded: bool, owner: str) -> None:
        self._keeps_ends, self._bounded, self._owner = keeps_ends, bounded, owner

    def process(self, element: tuple[Key, Iterable[Message[Any]]]) -> Iterator[Any]:
        yield from self._run_group(*element, _Cell.in_memory())

    def _run_group(self, key: Key, messages: Iterable[Message[Any]], cell: _Cell) -> Iterator[Any]:
        if cell.read():
            raise RuntimeError(grouping.DELIVERED_TWICE)
        # They may not fit in memory together, so they are gone through twice. A scheduled run
        # whose periods are already committed sends no starts.
        if start := next((each for each in messages if isinstance(each, Start)), None):
            cell.write(start)
            inputs = (each for each in messages if not isinstance(each, Start))
            yield from self._run(key, cell, start.stop, inputs)
            cell.write(start.holding(None))

    def _run(
        self, key: Key, cell: _Cell, stop: int, messages: Iterable[Message[Any]]
    ) -> Iterator[Any]:
        """Takes the state in the cell up to period `stop`, a block at a time."""
        step, (round_, number), start = self.step, key, cell.read()
        step.check(start.content)
        first, combined = start.first, step.combine(number, start.first, stop, messages)
        for low, high in step.blocks(number, first, stop):
            state, sent = step.advance(number, start.content, combined, low, high)
            cell.write(Start.of(high, start.stop, state, round_))
            for receiver, content in sent:
                yield to_key(receiver, Message(number, low, high, content, round_))
            start = cell.read()
        if stop == start.stop and self._keeps_ends:
            end = End(number, first, stop, start.content, round_)
            yield beam.pvalue.TaggedOutput(_ENDS, (key, end))


class _StatefulFn(_StepFn):
    """Keeps each key's filter state in Beam's state. An element is all messages to a key in a
    bounded job, and one message in a stream."""

    def process(
        self,
        element: tuple[Key, Any],
        state: Any = beam.DoFn.StateParam(bags.spec("start")),
        waiting: Any = beam.DoFn.StateParam(bags.spec("parts")),
        index: Any = beam.DoFn.StateParam(bags.spec("index")),
    ) -> Iterator[Any]:
        if self._bounded:
            yield from self._run_group(*element, _Cell.in_state(state))
        elif element[0][0].startswith(self._owner):
            yield from self._receive(element, state, waiting, index)

    def _receive(self, element: Keyed, state: Any, waiting: Any, index: Any) -> Iterator[Any]:
        (key, message), arrivals = element, _Arrivals(*bags.read(index, (None, [])))
        if not arrivals.add(message):
            return
        bags.add(state if isinstance(message, Start) else waiting, message)
        stop = arrivals.complete_until(self.step.senders(key[1]))
        if stop is not None:
            messages = bags.read_all(waiting)
            due = [each for each in messages if each.first < stop]
            yield from self._run(key, _Cell.in_state(state), stop, due)
            if arrivals.has_an_end:
                for bag in (state, waiting, index):
                    bag.clear()
                return
            bags.write_all(waiting, (each for each in messages if each.stop > stop))
            arrivals.pass_to(stop)
        bags.write(index, (arrivals.periods, arrivals.spans, arrivals.senders))


class _CollectingFn(_StepFn):
    """For Flink's batch jobs, where the stateful step has to do its own grouping."""

    HELD, STATE = bags.spec("chunks"), bags.spec("start")
    TIMER = userstate.TimerSpec("end", userstate.TimeDomain.WATERMARK)

    def process(  # type: ignore[override]
        self,
        chunk: tuple[Key, bytes],
        held: Any = beam.DoFn.StateParam(HELD),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> None:
        grouping.hold(chunk, held, timer)

    @userstate.on_timer(TIMER)
    def end(
        self,
        key: Any = beam.DoFn.KeyParam,
        held: Any = beam.DoFn.StateParam(HELD),
        state: Any = beam.DoFn.StateParam(STATE),
    ) -> Iterator[Any]:
        if messages := grouping.take(held):
            yield from self._run_group(key, messages, _Cell.in_state(state))


@dataclasses.dataclass
class _Arrivals:
    """What a key of a stream has received. It is small, so it can be read for each message."""

    periods: list[int] | None  # the next period and the start's stop, once the start has come
    spans: list[list[int]]  # the source, first and stop of each message that waits
    senders: int | None = None

    @property
    def has_an_end(self) -> bool:
        return self.periods is not None and self.periods[1] != FOR_EVER

    def add(self, message: Message[Any]) -> bool:
        """False for a repeat. A resumed job so keeps its first start, and the key in it."""
        if isinstance(message, Start):
            if self.periods:
                return False
            self.periods, self.senders = [message.first, message.stop], message.senders
            return True
        span = [message.source, message.first, message.stop]
        if span in self.spans or (self.periods and message.stop <= self.periods[0]):
            return False
        self.spans.append(span)
        return True

    def complete_until(self, senders: int) -> int | None:
        """The period up to which the step can run now, if there is one."""
        if self.periods is None:
            return None
        first, last = self.periods
        reached: dict[int, int] = {}
        for source, low, high in sorted(self.spans):
            if low <= reached.get(source, first):
                reached[source] = max(high, reached.get(source, first))
        if len(reached) < (senders if self.senders is None else self.senders):
            return None
        stop = min(reached.values(), default=last)
        return stop if stop > first and stop >= last else None

    def pass_to(self, stop: int) -> None:
        self.periods, self.spans = [stop, FOR_EVER], [s for s in self.spans if s[2] > stop]
