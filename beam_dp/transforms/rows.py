"""The rows of a release, and the blocks in which bounded jobs pass them on."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.typehints.batch import BatchConverter
from apache_beam.utils.timestamp import Timestamp

from beam_dp.store.layout import Layout, Rows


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


for _kind in (ReleaseRow, NullableRow, CoveredRow):
    beam.coders.registry.register_coder(_kind, beam.coders.RowCoder)


def row_type(layout: Layout) -> Any:
    return CoveredRow if layout.spec.outages else NullableRow if layout.has_nulls else ReleaseRow


class RowBlock:
    """Rows as columns. Beam makes single rows of it only for a step that needs them."""

    def __init__(self, rows: Rows, names: Sequence[str], kind: Any) -> None:
        self.columns, self.names, self._kind = rows, names, kind  # outputs are positions in names

    def rows(self) -> Iterator[Any]:
        own = self.columns
        figures = (np.where(np.isnan(c), None, c) if np.isnan(c).any() else c for c in own.columns)  # type: ignore[call-overload]
        for time, output, *rest in zip(*(c.tolist() for c in (own.times, own.outputs, *figures))):
            yield self._kind(Timestamp(micros=time), self.names[output], *rest)

    @staticmethod
    def of(rows: Sequence[Any]) -> "RowBlock":
        names, outputs = np.unique([row.output for row in rows], return_inverse=True)
        times, figures = (
            np.array([row.time.micros for row in rows]),
            np.array([row[2:] for row in rows], float),
        )
        return RowBlock(Rows(times, outputs, list(figures.T)), names.tolist(), type(rows[0]))


class _Converter(BatchConverter):
    def produce_batch(self, elements: Sequence[ReleaseRow]) -> RowBlock:
        return RowBlock.of(elements)

    def explode_batch(self, batch: RowBlock) -> Iterator[ReleaseRow]:
        return batch.rows()

    def get_length(self, batch: RowBlock) -> int:
        return len(batch.columns.times)

    def estimate_byte_size(self, batch: RowBlock) -> int:
        return 32 * len(batch.columns.times)


@BatchConverter.register(name="beam_dp")
def _converter(element_type: Any, batch_type: Any) -> _Converter:
    if batch_type is not RowBlock:
        raise TypeError("the batch type is not beam-dp's")
    return _Converter(batch_type, element_type)
