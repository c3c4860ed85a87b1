"""Messages, `Event`s, schema rows and tables to batches of events."""

import dataclasses
import datetime as dt
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import Timestamp

from beam_dp.errors import BeamDpError
from beam_dp.logs import records
from beam_dp.logs.event import Event
from beam_dp.logs.pieces import make_piece, stop_at_bad_rows
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import table_pieces
from beam_dp.privacy.counting import EventBatch
from beam_dp.spec.types import Input, Spec
from beam_dp.transforms import context
from beam_dp.transforms.sinks.letters import send_letters
from beam_dp.transforms.sources.broker import Messages, Reached
from beam_dp.transforms.sources.messages import MessageDecoder, dead_letter

_BATCH = 1 << 14
_DEAD = "dead_letters"
_PLACE = "the PCollection"


class Decode(beam.PTransform):
    """In a stream, bad elements go to `dead_letters` and never stop the job."""

    def __init__(
        self, spec: Spec, dead_letters: Any = None, opens: int = 0, config: Any = None
    ) -> None:
        super().__init__()
        self._spec, self._opens, self._dead_letters = spec, opens, (dead_letters, config)

    def expand(self, pcoll: Any) -> Any:
        fn = _DecodeFn(self._spec, not pcoll.is_bounded, self._opens)
        results = pcoll | "Parse" >> beam.ParDo(fn).with_outputs(_DEAD, main="events")
        dead, events = results[_DEAD], results.events
        dead.element_type, events.element_type = bytes, EventBatch
        dead.is_bounded = events.is_bounded = pcoll.is_bounded
        if self._dead_letters[0]:
            dead | "DeadLetters" >> send_letters(*self._dead_letters)
        return events


def _plain_time(value: Any) -> Any:
    if isinstance(value, Timestamp):
        try:
            return dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(microseconds=value.micros)
        except OverflowError:
            return None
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
        self._waiting: dict[type, list[Any]] = {Event: [], Messages: [], object: []}
        self._earliest = None

    def setup(self) -> None:
        spec, source = self._spec, self._spec.input
        of_events = Input(
            count="count",
            person=source.person and "person",
            id="id",
            ignore_zeros=source.ignore_zeros,
            cumulative=source.cumulative,
            max_count=source.max_count,
            on_bad_rows=source.on_bad_rows,
        )
        self._decoders = {
            kind: Decoder(dataclasses.replace(spec, input=own))
            for kind, own in {Event: of_events, object: source}.items()
        }
        self._messages = MessageDecoder(spec, self._opens)

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        kind = type(element) if isinstance(element, Event | Messages) else object
        if isinstance(element, EventBatch | Reached):
            yield element
        elif kind is object and hasattr(type(element), "__arrow_c_stream__"):
            for piece in table_pieces(element, self._decoders[object]):
                if not self._streaming:
                    stop_at_bad_rows(piece, self._spec)
                context.report(piece.decoded.notes)
                yield piece.decoded.events
        else:
            self._waiting[kind].append(element)
            if self._earliest is None or timestamp < self._earliest:
                self._earliest = timestamp
            if len(self._waiting[kind]) >= _BATCH:
                yield from self._flush(kind, lambda value: value)

    def finish_bundle(self) -> Iterator[Any]:
        for kind in self._waiting:
            yield from self._flush(kind, lambda value: context.at(value, self._earliest))

    def _flush(self, kind: type, wrap: Any) -> Iterator[Any]:
        elements, self._waiting[kind] = self._waiting[kind], []
        if elements:
            read = self._from_messages if kind is Messages else self._from_objects
            for events, letters in read(elements):
                yield wrap(events)
                yield from (beam.pvalue.TaggedOutput(_DEAD, wrap(letter)) for letter in letters)

    def _from_messages(self, batches: list[Messages]) -> Iterator[tuple[EventBatch, list[bytes]]]:
        joined = Messages(
            [content for batch in batches for content in batch.data],
            np.concatenate([batch.stamps for batch in batches]),
            None if batches[0].ids is None else [i for batch in batches for i in batch.ids or ()],
        )
        for received in self._messages.decode(joined):
            context.report(received.notes)
            yield received.events, received.letters

    def _from_objects(self, elements: list[Any]) -> Iterator[tuple[EventBatch, list[bytes]]]:
        are_events = isinstance(elements[0], Event)
        if are_events and (self._spec.input.changes or self._spec.input.value):
            raise BeamDpError(
                "An Event has no field for input.changes or input.value. Pass dicts or schema rows."
            )
        decoder = self._decoders[Event if are_events else object]
        parsed = list(map(_event_record if are_events else _row_record, elements))
        positions = [i for i, record in enumerate(parsed) if record is not None]
        found = [
            {name: _plain_time(value) for name, value in record.items()}
            for record in parsed
            if record is not None
        ]
        decoded = decoder.decode(records.to_columns(found, decoder.wanted), _PLACE)
        malformed = [
            (i, records.NOT_AN_OBJECT) for i, record in enumerate(parsed) if record is None
        ]
        piece = make_piece(
            decoded, lambda i: f"{_PLACE}, element {elements[i]!r:.200}", positions, malformed
        )
        if not self._streaming:
            stop_at_bad_rows(piece, self._spec)
        events = decoded.events
        if events.token is not None and not events.token.any():
            events = dataclasses.replace(events, token=None)
        context.report(decoded.notes)
        causes = malformed + [(positions[row], decoded.cause(row)) for row in decoded.bad]
        yield events, [dead_letter(ascii(elements[i]).encode(), cause) for i, cause in causes]
