"""Batches of messages to events and dead letters. A bad message never stops a stream."""

import contextlib
import dataclasses
import json
from collections import Counter

import numpy as np
import pyarrow as pa

from beam_dp.jobs.gather import is_from_the_future
from beam_dp.logs import records, values
from beam_dp.logs.rows import Columns, Decoder
from beam_dp.logs.text import shortcuts
from beam_dp.privacy.counting import EventBatch
from beam_dp.spec import limits
from beam_dp.spec.types import Spec
from beam_dp.transforms.sources.broker import Messages

TIMESTAMP = "$timestamp"  # as `input.time`: the time that Beam or the broker has for an event
_LETTER_BYTES = 100_000  # escaped, at up to six bytes each, this still fits any broker's limit
_BATCH = 1 << 14  # one odd message slows so many down


@dataclasses.dataclass(frozen=True, repr=False)
class Received:
    events: EventBatch
    origins: np.ndarray  # the message of each event
    letters: list[bytes]
    notes: Counter[str]


def dead_letter(content: bytes, cause: str) -> bytes:
    letter: dict[str, object] = {"cause": cause}
    letter["message"] = content[:_LETTER_BYTES].decode("utf-8", "backslashreplace")
    if len(content) > _LETTER_BYTES:
        letter["cut_from_bytes"] = len(content)
    return json.dumps(letter).encode()


class MessageDecoder:
    def __init__(self, spec: Spec) -> None:
        self._spec, self._decoder = spec, Decoder(spec)

    def _at_once(self, data: list[bytes]) -> Columns | None:
        """As JSON Lines, if each message is one line."""
        joined = b"\n".join(data)
        if joined.count(b"\n") != len(data) - 1 or b"\r" in joined or not all(data):
            return None
        with contextlib.suppress(UnicodeError):
            if max(map(len, data)) <= limits.LINE_BYTES and (joined.isascii() or joined.decode()):
                return shortcuts.read_json(joined, self._decoder)
        return None

    def decode(self, messages: Messages) -> list[Received]:
        return [self._decode(messages, first) for first in range(0, len(messages.data), _BATCH)]

    def _decode(self, messages: Messages, first: int) -> Received:
        data = list(messages.data[first : first + _BATCH])
        places, causes = np.arange(len(data)), {}
        if (columns := self._at_once(data)) is None:
            parsed = {}
            for number, content in enumerate(data):
                if len(content) > limits.LINE_BYTES:
                    causes[number] = f"it is over {limits.LINE_BYTES:,} bytes long. Shorten it"
                elif (record := records.parse_object(content)) is None:
                    causes[number] = records.NOT_AN_OBJECT
                else:
                    parsed[number] = record
            places = np.array(list(parsed), np.int64)
            columns = records.to_columns(list(parsed.values()), self._decoder.wanted)
        if TIMESTAMP in self._decoder.wanted.keys:
            stamps = pa.array(messages.stamps[places + first], pa.timestamp("us", "UTC"))
            columns = {**columns, TIMESTAMP: stamps}
        decoded = self._decoder.decode(columns, "a message")
        causes |= {int(places[row]): decoded.cause(row) for row in decoded.bad}
        notes = decoded.notes + Counter(rows=len(data) - len(places), bad_rows=len(causes))
        events, origins = decoded.events, places[decoded.origins()] + first
        if messages.ids is not None:
            named = pa.array([each and f"message {each}" for each in messages.ids], pa.string())
            token = np.asarray(values.read_ids(named.take(origins), True, Counter())[0])
            own = (
                token
                if events.token is None
                else np.where(events.token == b"", token, events.token)
            )
            events = dataclasses.replace(events, token=own)
        letters = [dead_letter(data[number], cause) for number, cause in sorted(causes.items())]
        if messages.arrivals is None:
            return Received(events, origins, letters, notes)
        clock, (missed, arrived_by) = self._spec.time, messages.arrivals[:, origins]
        closes = clock.closing_time(clock.period_of(events.time) + 1)
        late = (missed >= closes) & (events.time >= clock.start)
        future = is_from_the_future(events, arrived_by)
        notes.update(late=events.total(late), future=events.total(future))
        kept = ~(late | future)
        return Received(events.take(kept), origins[kept], letters, notes)
