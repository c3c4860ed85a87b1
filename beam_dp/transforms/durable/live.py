"""The graph of a stream with a state. `jobs.live` says why it loses and repeats nothing.

Events go into the journal. Readers say how far they have read, and one key then starts a round
through the three steps. That key sees only the names of the journal's entries, and no event.
"""

import dataclasses
import secrets
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Duration

from beam_dp.jobs import continuation
from beam_dp.jobs.live import DueEntry, Listing, LiveRelease
from beam_dp.spec.clock import MINUTE, SECOND, now
from beam_dp.store import encoding
from beam_dp.store.state import State
from beam_dp.transforms import count
from beam_dp.transforms.durable import journaling, steps
from beam_dp.transforms.runtime import bags, graph, metrics, person_buckets
from beam_dp.transforms.runtime.closing import ReadProgress, closable
from beam_dp.transforms.runtime.keyed_step import RunStep, Sent, Step
from beam_dp.transforms.runtime.messages import Keyed, Message, Start, to_key

_JOURNAL, _LEFT_OVER = "journal", "left over"  # rows that an interrupted job did not hand on
_TAGS = (*steps.TAGS, _JOURNAL, _LEFT_OVER)
_BUCKETS = person_buckets.IN_A_STREAM
_JOURNAL_KEYS, _ENTRIES_PER_KEY = 8, 4  # the most keys that read a round's entries; and their least
_PROGRESS_EVERY = SECOND
_ROUND_PATIENCE = 10 * MINUTE  # after this, a round is taken for lost


def run(events: Any, live: LiveRelease, state: State | None, dead_letters: Any) -> Any:
    """Unbounded events to messages that hold the committed estimates."""
    plan, owner = live.plan, live.lease.owner
    progress, comes_steadily = journaling.keep(events, live, state, dead_letters)
    start_rounds = graph.pardo(_StartRoundsFn(comes_steadily), live=live)
    starts = progress | "StartRounds" >> start_rounds.with_outputs(*_TAGS)
    graph.keyed_outputs(starts, _TAGS, bounded=False)

    read = RunStep(_ReadJournal(live), keeps_ends=True, owner=owner)
    rows, notes = (starts[_JOURNAL],) | "ReadJournal" >> read
    counts, bucket_ends = count.count_rounds(rows, starts[steps.BUCKETS], plan, owner=owner)
    results = steps.filter_counts(counts, bucket_ends, starts, plan, owner) | {_JOURNAL: notes}

    inputs = (*steps.to_commit(results), starts[steps.COMMIT])
    committed, _ = inputs | "Commit" >> RunStep(_Commit(live), owner=owner)
    all_rows = (committed, starts[_LEFT_OVER]) | "AllCommitted" >> beam.Flatten()
    return graph.without_empty_bundles(all_rows)


@encoding.named("rounds")
@dataclasses.dataclass
class _Rounds:
    """What the key that starts rounds remembers. Losing it only repeats work."""

    owner: str
    instants: dict[str, list[int | None]] = dataclasses.field(default_factory=dict)
    troubles: dict[int, str | None] = dataclasses.field(default_factory=dict)  # by reader
    committed: int = 0  # periods, when the state was last read
    first: int = -1  # the periods of the latest round
    stop: int = 0
    started_at: int = 0
    noted_at: int = 0


class _StartRoundsFn(beam.DoFn):
    """Starts a round when periods can close and the round before has been committed."""

    MEMORY = bags.spec("rounds")
    RETRY = userstate.TimerSpec("retry", userstate.TimeDomain.WATERMARK)
    live: LiveRelease

    def __init__(self, progress_comes_steadily: bool) -> None:
        """Periods that close during a round must wait for the next one. If no further message is
        sure to come, a timer starts that round."""
        self._needs_timer = not progress_comes_steadily

    def process(
        self,
        element: Keyed,
        timestamp: Any = beam.DoFn.TimestampParam,
        memory: Any = beam.DoFn.StateParam(MEMORY),
        timer: Any = beam.DoFn.TimerParam(RETRY),
    ) -> Iterator[Any]:
        live, reached, rounds = self.live, element[1].content, bags.read(memory)
        if rounds is None or rounds.owner != live.lease.owner:
            rounds = _Rounds(live.lease.owner)
            for rows in live.release.hand_on():
                yield TaggedOutput(_LEFT_OVER, to_key(0, Message(0, 0, 0, rows)))
        ReadProgress(rounds.instants).hear(reached)
        rounds.troubles[reached.index] = reached.trouble
        yield from self._look(rounds, timestamp, timer)
        bags.write(memory, rounds)

    @userstate.on_timer(RETRY)
    def retry(
        self,
        timestamp: Any = beam.DoFn.TimestampParam,
        memory: Any = beam.DoFn.StateParam(MEMORY),
        timer: Any = beam.DoFn.TimerParam(RETRY),
    ) -> Iterator[Any]:
        if (rounds := bags.read(memory)) and rounds.owner == self.live.lease.owner:
            time.sleep(0.05)  # a timer that is behind the watermark fires at once, and would spin
            yield from self._look(rounds, timestamp, timer)
            bags.write(memory, rounds)

    def _look(self, rounds: _Rounds, timestamp: Any, timer: Any) -> Iterator[Any]:
        live, progress = self.live, ReadProgress(rounds.instants)
        if now() - rounds.noted_at > _PROGRESS_EVERY:
            live.note_progress(progress.slowest, next(filter(None, rounds.troubles.values()), None))
            rounds.noted_at = now()
        may_close = closable(live.plan.spec.time, progress)
        if may_close > rounds.committed:
            state, _ = live.load()
            rounds.committed = state.next
            is_free = state.next > rounds.first or now() - rounds.started_at > _ROUND_PATIENCE
            if is_free and (stop := min(may_close, state.next + live.file_sizes.bulk)) > state.next:
                yield from self._start(state, stop)
                rounds.first, rounds.stop, rounds.started_at = state.next, stop, now()
        if self._needs_timer and may_close > max(rounds.stop, rounds.committed):
            timer.set(timestamp + Duration(micros=1000))

    def _start(self, state: State, stop: int) -> Iterator[Any]:
        live, plan = self.live, self.live.plan
        entries, listing = live.list_due(state, stop)
        keys = min(max(len(entries) // _ENTRIES_PER_KEY, 1), _JOURNAL_KEYS)
        start = Start.of(state.next, stop, None, live.lease.owner + secrets.token_hex(4))
        yield from steps.hand_out(start, continuation.begin(plan, state), plan, _BUCKETS, keys)
        for number in range(keys):
            yield TaggedOutput(_JOURNAL, to_key(number, start.holding(entries[number::keys], 0)))
        senders = steps.result_senders(plan, _BUCKETS) + keys
        yield TaggedOutput(steps.COMMIT, to_key(0, start.holding(listing, senders)))


class _ReadJournal(Step):
    """Sends the rows of some entries to the person buckets, and ends with their notes."""

    def __init__(self, live: LiveRelease) -> None:
        self._live = live

    def combine(self, number: int, first: int, stop: int, messages: Iterable[Message[Any]]) -> Any:
        """It gets no messages: its state is the list of entries to read."""

    def advance(
        self, number: int, state: list[DueEntry], combined: None, first: int, stop: int
    ) -> tuple[Counter[str], Sent]:
        rows, notes = self._live.read_due(state, first, stop)
        return notes, enumerate(person_buckets.split(rows, self._live.plan.spec, _BUCKETS))


class _Commit(Step):
    def __init__(self, live: LiveRelease) -> None:
        self._live = live

    def combine(self, number: int, first: int, stop: int, messages: Iterable[Message[Any]]) -> Any:
        return steps.Results(messages)

    def advance(
        self, number: int, state: Listing, combined: steps.Results, first: int, stop: int
    ) -> tuple[None, Sent]:
        live, notes = self._live, sum(map(Counter, combined.of_kind(_JOURNAL)), Counter[str]())
        after = live.commit(first, combined.ending(live.plan, _BUCKETS), state, notes)
        metrics.gauge("published_periods", after.published)
        return None, ((0, rows) for rows in live.release.hand_on())
