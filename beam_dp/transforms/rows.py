"""The schema rows of a release, and the blocks in which bounded jobs pass them on."""

import datetime as dt
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows, TimestampedValue
from apache_beam.typehints.batch import BatchConverter
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import HomogeneousWindowedBatch

from beam_dp.errors import BeamDpError
from beam_dp.plan.design import Plan
from beam_dp.spec.clock import to_micros
from beam_dp.store.layout import Layout, Rows
from beam_dp.store.release import time_as_text
from beam_dp.transforms.runtime import runners


class ReleaseRow(NamedTuple):
    time: Timestamp
    output: str
    value: float
    stderr: float


class NullableRow(NamedTuple):
    """Of a release with means or `hide_below`."""

    time: Timestamp
    output: str
    value: float | None
    stderr: float | None


class CoveredRow(NamedTuple):
    """Of a release with `outages`."""

    time: Timestamp
    output: str
    value: float | None
    stderr: float | None
    coverage: float


class TextRow(NamedTuple):
    time: str
    output: str
    value: float
    stderr: float


class NullableTextRow(NamedTuple):
    time: str
    output: str
    value: float | None
    stderr: float | None


class CoveredTextRow(NamedTuple):
    time: str
    output: str
    value: float | None
    stderr: float | None
    coverage: float


_ROW_TYPES = {
    "timestamp": (ReleaseRow, NullableRow, CoveredRow),
    "text": (TextRow, NullableTextRow, CoveredTextRow),
}
for _kind in (kind for kinds in _ROW_TYPES.values() for kind in kinds):
    beam.coders.registry.register_coder(_kind, beam.coders.RowCoder)


def check_times(times: str) -> str:
    if times not in _ROW_TYPES:
        raise BeamDpError(f"times={times!r} is unknown. Use 'timestamp' or 'text'.")
    return times


def row_type(layout: Layout, times: str) -> Any:
    plain, nullable, covered = _ROW_TYPES[times]
    return covered if layout.spec.outages else nullable if layout.has_nulls else plain


def micros_of(row: Any) -> int:
    """A row's time, in either form."""
    if isinstance(row.time, str):
        return to_micros(dt.datetime.fromisoformat(row.time))
    return int(row.time.micros)


def to_rows(estimates: Any, plan: Plan, times: str, periods: int) -> Any:
    """Messages that hold `Estimates`, to schema rows. A bounded job has so many `periods`."""
    in_blocks = passes_blocks(estimates, periods * len(plan.spec.outputs))
    fn = (_ToBlocksFn if in_blocks else _ToRowsFn)(plan.layout, times, estimates.is_bounded)
    return estimates | "ToRows" >> beam.ParDo(fn)


def passes_blocks(pcoll: Any, rows: int) -> bool:
    return bool(pcoll.is_bounded and rows >= runners.of(pcoll).batches_from)


class RowBlock:
    """Rows as columns. Beam makes single rows of it only for a step that needs them."""

    def __init__(self, rows: Rows, names: Sequence[str], kind: Any) -> None:
        self.columns, self.names, self._kind = rows, names, kind  # outputs are positions in names

    def __len__(self) -> int:
        return len(self.columns.times)

    def __iter__(self) -> Iterator[Any]:
        own, is_text = self.columns, self._kind in _ROW_TYPES["text"]
        figures = (np.where(np.isnan(c), None, c) if np.isnan(c).any() else c for c in own.columns)  # type: ignore[call-overload]
        for time, output, *rest in zip(*(c.tolist() for c in (own.times, own.outputs, *figures))):
            shown = time_as_text(time) if is_text else Timestamp(micros=time)
            yield self._kind(shown, self.names[output], *rest)

    def timestamps(self) -> Iterator[Timestamp]:
        return (Timestamp(micros=time) for time in self.columns.times.tolist())

    @staticmethod
    def of(rows: Sequence[Any]) -> "RowBlock":
        names, outputs = np.unique([row.output for row in rows], return_inverse=True)
        times, figures = np.array([*map(micros_of, rows)]), np.array([r[2:] for r in rows], float)
        return RowBlock(Rows(times, outputs, list(figures.T)), names.tolist(), type(rows[0]))


class _ToRowsFn(beam.DoFn):
    """Stamps each row with its time. In a stream the watermark may have passed that, so a row is
    stamped no earlier than the message that it comes from, and is never late."""

    def __init__(self, layout: Layout, times: str, bounded: bool) -> None:
        self._layout, self._kind, self._bounded = layout, row_type(layout, times), bounded

    def setup(self) -> None:
        self._names = self._layout.spec.output_names
        self._numbers = {name: number for number, name in enumerate(self._names)}

    def _block(self, element: Any) -> RowBlock:
        made = element[1].content
        outputs = np.array([self._numbers[name] for name in made.names], np.int32)
        rows = self._layout.rows(outputs, made.first, made.values, made.stderr)
        return RowBlock(rows, self._names, self._kind)

    def process(self, element: Any, arrived: Any = beam.DoFn.TimestampParam):  # type: ignore[no-untyped-def]
        block = self._block(element)
        for row, stamp in zip(block, block.timestamps()):
            yield TimestampedValue(row, stamp if self._bounded else max(stamp, arrived))

    def infer_output_type(self, input_type: Any) -> Any:
        return self._kind


class _ToBlocksFn(_ToRowsFn):
    @beam.DoFn.yields_batches
    def process(self, element: Any) -> Iterator[RowBlock]:
        block = self._block(element)
        if (first := next(block.timestamps(), None)) is not None:
            yield _StampedBlock(GlobalWindows.windowed_value(block, first))


class _StampedBlock(HomogeneousWindowedBatch):
    """Beam gives all rows of a batch one timestamp. Here each gets its own when it is taken out.

    Beam does not promise this class to users. Its version is pinned, and a test checks the stamps.
    """

    def as_windowed_values(self, explode_fn: Callable[[RowBlock], Iterable[Any]]) -> Iterator[Any]:
        for row, stamp in zip(self.values, self.values.timestamps()):
            yield GlobalWindows.windowed_value(row, stamp)


class _Converter(BatchConverter):
    def produce_batch(self, elements: Sequence[ReleaseRow]) -> RowBlock:
        return RowBlock.of(elements)

    def explode_batch(self, batch: RowBlock) -> list[ReleaseRow]:
        return list(batch)  # Beam's converters to Arrow and pandas cannot take an iterator

    def get_length(self, batch: RowBlock) -> int:
        return len(batch)

    def estimate_byte_size(self, batch: RowBlock) -> int:
        return 32 * len(batch)


@BatchConverter.register(name="beam_dp")
def _converter(element_type: Any, batch_type: Any) -> _Converter:
    if batch_type is not RowBlock:
        raise TypeError("the batch type is not beam-dp's")
    return _Converter(batch_type, element_type)
