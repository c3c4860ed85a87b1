"""Messages, `Event`s, schema rows and tables to batches of events."""

import dataclasses
import datetime as dt
import json
import numbers
import secrets
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import Timestamp

from beam_dp.logs import records
from beam_dp.logs.event import Event
from beam_dp.logs.pieces import make_piece, stop_at_bad_rows
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import read_table
from beam_dp.privacy.counting import EventBatch
from beam_dp.spec import limits
from beam_dp.spec.types import Input, Spec
from beam_dp.storage.local import join
from beam_dp.transforms import context, pubsub
from beam_dp.transforms.pubsub import Message
from beam_dp.transforms.storage import STORAGE

_BATCH = 1 << 14
_DEAD = "dead_letters"
_MESSAGE_ID = "\0id"  # a field name that no message has
_PLACE = "the PCollection"


class Decode(beam.PTransform):
    """In a stream, bad elements go to `dead_letters` and never stop the job."""

    def __init__(self, spec: Spec, dead_letters: Any = None, opens: int = 0) -> None:
        super().__init__()
        self._spec, self._dead_letters, self._opens = spec, dead_letters, opens

    def expand(self, pcoll: Any) -> Any:
        fn = _DecodeFn(self._spec, not pcoll.is_bounded, self._opens)
        results = pcoll | beam.ParDo(fn).with_outputs(_DEAD, main="events")
        dead, events = results[_DEAD], results.events
        dead.element_type, events.element_type = bytes, EventBatch
        dead.is_bounded = events.is_bounded = pcoll.is_bounded
        sink = self._dead_letters
        if isinstance(sink, beam.PTransform):
            dead | "DeadLetters" >> sink
        elif sink and pubsub.is_pubsub(sink):
            dead | "DeadLetters" >> pubsub.write_to_topic(sink)
        elif sink:
            dead | "DeadLetters" >> beam.ParDo(_WriteLinesFn(context.absolute(sink)))
        return events


def _plain_time(value: Any) -> Any:
    if isinstance(value, Timestamp):
        return dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(microseconds=value.micros)
    return value


def _event_record(event: Event) -> dict[str, Any]:
    time = event.time
    if isinstance(time, numbers.Real) and 0 <= float(time) < 1e10:
        time = dt.datetime.fromtimestamp(float(time), dt.UTC)
    return event._asdict() | {"time": time}


def _row_record(row: Any) -> dict[str, Any] | None:
    if isinstance(row, str | bytes):
        return records.parse_object(row)
    if isinstance(row, Mapping):
        return dict(row)
    if hasattr(row, "_asdict"):
        return dict(row._asdict())
    return dict(vars(row)) if hasattr(row, "__dict__") else None


class _DecodeFn(beam.DoFn):
    def __init__(self, spec: Spec, streaming: bool, opens: int) -> None:
        self._spec, self._streaming, self._opens = spec, streaming, opens

    def start_bundle(self) -> None:
        self._waiting: dict[type, list[Any]] = {Event: [], Message: [], object: []}
        self._earliest = None

    def setup(self) -> None:
        spec, source = self._spec, self._spec.input
        of_events = Input(
            count="count",
            person=source.person and "person",
            id="id",
            on_bad_rows=source.on_bad_rows,
        )
        of_messages = dataclasses.replace(source, id=_MESSAGE_ID)
        self._decoders = {
            kind: Decoder(dataclasses.replace(spec, input=own))
            for kind, own in {Event: of_events, Message: of_messages, object: source}.items()
        }

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        kind = type(element) if isinstance(element, Event | Message) else object
        if isinstance(element, EventBatch):
            yield element
        elif kind is object and hasattr(type(element), "__arrow_c_stream__"):
            for piece in read_table(element, self._decoders[object]):
                if not self._streaming:
                    stop_at_bad_rows(piece, self._spec)
                context.report(piece.decoded.notes)
                yield piece.decoded.events
        else:
            self._waiting[kind].append(element)
            if self._earliest is None or timestamp < self._earliest:
                self._earliest = timestamp
            if len(self._waiting[kind]) >= _BATCH:
                events, dead = self._decode(kind)
                yield events
                yield from (beam.pvalue.TaggedOutput(_DEAD, letter) for letter in dead)

    def finish_bundle(self) -> Iterator[Any]:
        for kind, elements in self._waiting.items():
            if elements:
                events, dead = self._decode(kind)
                yield context.at(events, self._earliest)
                for letter in dead:
                    yield beam.pvalue.TaggedOutput(_DEAD, context.at(letter, self._earliest))

    def _record(self, element: Any) -> dict[str, Any] | None:
        if isinstance(element, Event):
            return _event_record(element)
        if not isinstance(element, Message):
            return _row_record(element)
        record = (
            records.parse_object(element.data) if len(element.data) <= limits.LINE_BYTES else None
        )
        if record is not None:
            own = record.get(self._spec.input.id or "")
            record[_MESSAGE_ID] = f"message {element.id}" if own in (None, "") else own
        return record

    def _decode(self, kind: type) -> tuple[EventBatch, list[bytes]]:
        elements, self._waiting[kind] = self._waiting[kind], []
        decoder = self._decoders[kind]
        parsed = [self._record(element) for element in elements]
        positions = [i for i, record in enumerate(parsed) if record is not None]
        found = [record for record in parsed if record is not None]
        for record in found:
            for name in decoder.spec.input.time:
                if name in record:
                    record[name] = _plain_time(record[name])
        decoded = decoder.decode(records.to_columns(found, decoder.spec), _PLACE)
        malformed = [
            (i, records.NOT_AN_OBJECT) for i, record in enumerate(parsed) if record is None
        ]
        piece = make_piece(
            decoded, lambda i: f"{_PLACE}, element {elements[i]!r:.200}", positions, malformed
        )
        if not self._streaming:
            stop_at_bad_rows(piece, self._spec)
        events = decoded.events
        if kind is Message:
            published = np.array([elements[i].published for i in positions], np.int64)
            events = self._drop_late(events, published[decoded.origins()], decoded.notes)
        elif events.token is not None and not events.token.any():
            events = dataclasses.replace(events, token=None)
        context.report(decoded.notes)
        causes = malformed + [(positions[row], decoded.cause(row)) for row in decoded.bad]
        return events, [_dead_letter(elements[i], cause) for i, cause in causes]

    def _drop_late(
        self, events: EventBatch, published: np.ndarray, notes: Counter[str]
    ) -> EventBatch:
        """Judges lateness by the broker's stamp, so that a replay drops the same events."""
        clock = self._spec.time
        due = clock.closing_time((events.time - clock.start) // clock.period + 1)
        late = (published > np.maximum(due, self._opens)) & (events.time >= clock.start)
        notes["late"] += events.total(late)
        return events.take(~late)


def _dead_letter(element: Any, cause: str) -> bytes:
    content = (
        element.data.decode("utf-8", "backslashreplace")
        if isinstance(element, Message)
        else repr(element)
    )
    return json.dumps({"cause": cause, "message": content[: limits.LINE_BYTES]}).encode()


class _WriteLinesFn(beam.DoFn):
    def __init__(self, folder: str) -> None:
        self._folder = folder

    def start_bundle(self) -> None:
        self._lines: list[bytes] = []

    def process(self, line: bytes) -> None:
        self._lines.append(line + b"\n")

    def finish_bundle(self) -> None:
        if self._lines:
            name = f"dead-{dt.datetime.now(dt.UTC):%Y%m%dT%H%M%S}-{secrets.token_hex(4)}.jsonl"
            STORAGE.write(join(self._folder, name), b"".join(self._lines))
