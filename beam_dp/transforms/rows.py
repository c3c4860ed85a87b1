"""The rows of a release, and the blocks in which bounded jobs pass them on."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.typehints.batch import BatchConverter
from apache_beam.utils.timestamp import Timestamp


class ReleaseRow(NamedTuple):
    time: Timestamp
    output: str
    value: float
    stderr: float


beam.coders.registry.register_coder(ReleaseRow, beam.coders.RowCoder)


class RowBlock:
    """Rows as columns. Beam makes single rows of it only for a step that needs them."""

    def __init__(
        self,
        times: np.ndarray,
        names: Sequence[str],
        outputs: np.ndarray,
        values: np.ndarray,
        stderr: np.ndarray,
    ) -> None:
        self.times, self.names, self.outputs = times, names, outputs  # outputs: positions in names
        self.values, self.stderr = values, stderr

    def rows(self) -> Iterator[ReleaseRow]:
        columns = (self.times, self.outputs, self.values, self.stderr)
        for time, output, value, stderr in zip(*(column.tolist() for column in columns)):
            yield ReleaseRow(Timestamp(micros=time), self.names[output], value, stderr)

    @staticmethod
    def of(rows: Sequence[Any]) -> "RowBlock":
        names, outputs = np.unique([row.output for row in rows], return_inverse=True)
        values, stderr = np.array([(row.value, row.stderr) for row in rows]).T
        return RowBlock(
            np.array([row.time.micros for row in rows]), names.tolist(), outputs, values, stderr
        )


class _Converter(BatchConverter):
    def produce_batch(self, elements: Sequence[ReleaseRow]) -> RowBlock:
        return RowBlock.of(elements)

    def explode_batch(self, batch: RowBlock) -> Iterator[ReleaseRow]:
        return batch.rows()

    def get_length(self, batch: RowBlock) -> int:
        return len(batch.times)

    def estimate_byte_size(self, batch: RowBlock) -> int:
        return 32 * len(batch.times)


@BatchConverter.register(name="beam_dp")
def _converter(element_type: Any, batch_type: Any) -> _Converter:
    if batch_type is not RowBlock:
        raise TypeError("the batch type is not beam-dp's")
    return _Converter(batch_type, element_type)
