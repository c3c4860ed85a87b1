"""Messages, `Event`s, schema rows and tables to batches of events."""

import dataclasses
import datetime as dt
import numbers
import os
from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints.schemas import named_fields_from_element_type
from apache_beam.utils.timestamp import Timestamp

from beam_dp.errors import BeamDpError
from beam_dp.logs import records
from beam_dp.logs.columns import Wanted
from beam_dp.logs.event import Event
from beam_dp.logs.pieces import make_piece, stop_at_bad_rows
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import table_pieces
from beam_dp.privacy.counting import EventBatch
from beam_dp.spec.types import Input, Spec
from beam_dp.transforms.brokers.addresses import is_broker
from beam_dp.transforms.runtime import graph, lineage, metrics
from beam_dp.transforms.runtime.storage import absolute
from beam_dp.transforms.sinks.dead_letters import send_letters
from beam_dp.transforms.sources.broker import DeadLetters, Messages, Reached
from beam_dp.transforms.sources.messages import TIMESTAMP, MessageDecoder, dead_letter

_BATCH = 1 << 14
_DEAD = "dead_letters"
_PLACE = "the PCollection"


def to_batches(events: Any, spec: Spec, dead_letters: Any = None) -> Any:
    """Whatever `PrivateFilter` takes, as batches of events in the global window."""
    reads = lineage.find_all(events, lineage.Read)
    if any(_way_of_reading(read.spec) != _way_of_reading(spec) for read in reads):
        raise BeamDpError("ReadEvents and the plan have different specs. Give it plan.spec.")
    lineage.require_single_copies(events, "PrivateFilter")
    lineage.require_each_file_once(events, spec, "PrivateFilter")
    for source in filter(None, (read.source for read in reads)):
        source.add_user()
    is_decoded = events.element_type is EventBatch
    if not is_decoded:
        _check_schema(events.element_type, spec)
    if not events.windowing.is_default():
        events = events | "Rewindow" >> beam.WindowInto(GlobalWindows())
    return events if is_decoded else events | "Decode" >> Decode(spec, dead_letters)


def _way_of_reading(spec: Spec) -> object:
    return spec.sensors, spec.input, spec.scale, spec.outages


def _check_schema(element_type: Any, spec: Spec) -> None:
    """A field that is misspelt would make every row bad, and a stream would publish only noise."""
    try:
        names = [name for name, _ in named_fields_from_element_type(element_type)]
    except (TypeError, ValueError):  # it has no schema
        return
    if names != list(Event._fields):
        wanted = Wanted(spec)
        wanted.paths([*names, TIMESTAMP] if TIMESTAMP in wanted.keys else names, _PLACE)


class Decode(beam.PTransform):
    """In a stream, bad elements go to `dead_letters` and never stop the job."""

    def __init__(self, spec: Spec, dead_letters: Any = None, config: Any = None) -> None:
        super().__init__()
        self._spec, self._dead_letters, self._config = spec, dead_letters, config

    def expand(self, pcoll: Any) -> Any:
        parse = graph.pardo(_DecodeFn(self._spec, not pcoll.is_bounded), "ParDo(_DecodeFn)")
        results = pcoll | "Parse" >> parse.with_outputs(_DEAD, main="events")
        dead, events = results[_DEAD], results.events
        dead.element_type, events.element_type = bytes, EventBatch
        dead.is_bounded = events.is_bounded = pcoll.is_bounded
        if self._dead_letters:
            dead | "DeadLetters" >> send_letters(self._dead_letters, self._config)
        if isinstance(place := self._dead_letters, str | os.PathLike) and not is_broker(place):
            lineage.mark(events, lineage.DeadLetterFolder(absolute(place)))
        return events


def _plain_time(value: Any) -> Any:
    if isinstance(value, Timestamp):
        try:
            return dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(microseconds=value.micros)
        except OverflowError:
            return None
    return value


def _with_timestamp(table: Any, timestamp: Timestamp) -> pa.Table:
    table = pa.table(table)
    table = table.select([i for i, name in enumerate(table.column_names) if name != TIMESTAMP])
    stamp = pa.scalar(_plain_time(timestamp), pa.timestamp("us", "UTC"))
    return table.append_column(TIMESTAMP, pa.repeat(stamp, len(table)))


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
    def __init__(self, spec: Spec, streaming: bool) -> None:
        self._spec, self._streaming = spec, streaming
        self._takes_timestamps = TIMESTAMP in spec.input.time

    def start_bundle(self) -> None:
        self._waiting: dict[type, list[tuple[Any, Timestamp]]] = {
            Event: [],
            Messages: [],
            object: [],
        }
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
        self._messages = MessageDecoder(spec)

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        kind = type(element) if isinstance(element, Event | Messages) else object
        if isinstance(element, EventBatch | Reached):
            yield element
        elif isinstance(element, DeadLetters):
            yield from (beam.pvalue.TaggedOutput(_DEAD, letter) for letter in element.letters)
        elif kind is object and hasattr(type(element), "__arrow_c_stream__"):
            table = _with_timestamp(element, timestamp) if self._takes_timestamps else element
            for piece in table_pieces(table, self._decoders[object]):
                if not self._streaming:
                    stop_at_bad_rows(piece, self._spec)
                metrics.report(piece.decoded.notes)
                yield piece.decoded.events
        else:
            self._waiting[kind].append((element, timestamp))
            if self._earliest is None or timestamp < self._earliest:
                self._earliest = timestamp
            if len(self._waiting[kind]) >= _BATCH:
                yield from self._flush(kind, lambda value: value)

    def finish_bundle(self) -> Iterator[Any]:
        for kind in self._waiting:
            yield from self._flush(
                kind, lambda value: GlobalWindows.windowed_value(value, self._earliest)
            )

    def _flush(self, kind: type, wrap: Any) -> Iterator[Any]:
        waiting, self._waiting[kind] = self._waiting[kind], []
        if waiting:
            elements, stamps = map(list, zip(*waiting))
            found = (
                self._from_messages(elements)
                if kind is Messages
                else self._from_objects(elements, stamps)
            )
            for events, letters in found:
                yield wrap(events)
                yield from (beam.pvalue.TaggedOutput(_DEAD, wrap(letter)) for letter in letters)

    def _from_messages(self, batches: list[Messages]) -> Iterator[tuple[EventBatch, list[bytes]]]:
        joined = Messages(
            [content for batch in batches for content in batch.data],
            np.concatenate([batch.stamps for batch in batches]),
            None if batches[0].ids is None else [i for batch in batches for i in batch.ids or ()],
            arrivals=np.hstack([np.asarray(batch.arrivals) for batch in batches]),
        )
        for received in self._messages.decode(joined):
            metrics.report(received.notes)
            yield received.events, received.letters

    def _from_objects(
        self, elements: list[Any], stamps: list[Timestamp]
    ) -> Iterator[tuple[EventBatch, list[bytes]]]:
        are_events = isinstance(elements[0], Event)
        if are_events and (self._spec.input.changes or self._spec.input.value):
            raise BeamDpError(
                "An Event has no field for input.changes or input.value. Pass dicts or schema rows."
            )
        decoder = self._decoders[Event if are_events else object]
        parsed = list(map(_event_record if are_events else _row_record, elements))
        if self._takes_timestamps:
            name = "time" if are_events else TIMESTAMP
            parsed = [r if r is None else r | {name: at} for r, at in zip(parsed, stamps)]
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
        metrics.report(decoded.notes)
        causes = malformed + [(positions[row], decoded.cause(row)) for row in decoded.bad]
        yield events, [dead_letter(ascii(elements[i]).encode(), cause) for i, cause in causes]
