"""Avro container files."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

from beam_dp.errors import BeamDpError
from beam_dp.logs import records
from beam_dp.logs.format import SAMPLE_ROWS, Format, Sample, Split
from beam_dp.logs.pieces import Task
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import record_tasks
from beam_dp.storage.local import Storage


def _records(path: str, storage: Storage) -> Iterator[Any]:
    import fastavro

    with storage.open(path) as file:
        try:
            yield from fastavro.reader(file, handle_unicode_errors="backslashreplace")
        except Exception as error:  # it has no one kind for damage
            raise BeamDpError(
                f"{path}: the Avro file is damaged ({error!r:.200}). Fetch it again."
            ) from None


def _read(split: Split, decoder: Decoder, storage: Storage) -> Iterator[Task]:
    return record_tasks(_records(split.path, storage), decoder, split.path, split.size)


def _sample(path: str, storage: Storage) -> Sample:
    with contextlib.closing(_records(path, storage)) as found:  # type: ignore[type-var]
        first = itertools.islice(found, SAMPLE_ROWS)
        return Sample.of_records([records.flattened(row) for row in first if isinstance(row, dict)])


FORMAT = Format(lambda signature: signature.startswith(b"Obj\x01"), _read, _sample)
