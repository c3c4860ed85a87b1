"""Avro container files."""

import contextlib
import functools
import itertools
import json
from collections.abc import Callable, Iterator
from typing import Any

from beam_dp.errors import BeamDpError
from beam_dp.logs import records
from beam_dp.logs.format import SAMPLE_ROWS, Format, Sample, Split
from beam_dp.logs.pieces import Task
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import record_tasks
from beam_dp.storage.local import Storage

_LENIENT = "beam-dp-"  # before the name of a logical type


def _or_null(convert: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return convert(*arguments)
    except (ArithmeticError, ValueError):
        return None


def _lenient(schema: Any) -> Any:
    """The schema, with logical types that give null for a value that Python cannot hold.

    Such a value, like a time in the year 300,000, would otherwise end the reading of the file.
    """
    from fastavro.read import LOGICAL_READERS

    if isinstance(schema, list):
        return list(map(_lenient, schema))
    if not isinstance(schema, dict):
        return schema
    # Defaults play no part in reading, and some writers give ones that the library rejects.
    own = {key: _lenient(inner) for key, inner in schema.items() if key != "default"}
    kind, logical = own.get("type"), own.get("logicalType")
    if convert := LOGICAL_READERS.get(f"{kind}-{logical}"):
        own["logicalType"] = f"{_LENIENT}{logical}"
        LOGICAL_READERS[f"{kind}-{_LENIENT}{logical}"] = functools.partial(_or_null, convert)
    return own


def read_records(path: str, storage: Storage) -> Iterator[Any]:
    import fastavro

    with storage.open(path) as file:
        try:
            blocks: Any = fastavro.block_reader(file)  # whose type hints lack `bytes_`
            schema = fastavro.parse_schema(_lenient(json.loads(blocks.metadata["avro.schema"])))
            for block in blocks:
                for _ in range(block.num_records):
                    yield fastavro.schemaless_reader(
                        block.bytes_, schema, handle_unicode_errors="backslashreplace"
                    )
        except Exception as error:  # it has no one kind for damage
            raise BeamDpError(
                f"{path}: the Avro file is damaged ({error!r:.200}). Fetch it again."
            ) from None


def _read(split: Split, decoder: Decoder, storage: Storage) -> Iterator[Task]:
    return record_tasks(read_records(split.path, storage), decoder, split.path, split.size)


def _sample(path: str, storage: Storage) -> Sample:
    with contextlib.closing(read_records(path, storage)) as found:  # type: ignore[type-var]
        first = itertools.islice(found, SAMPLE_ROWS)
        return Sample.of_records([records.flattened(row) for row in first if isinstance(row, dict)])


FORMAT = Format(lambda signature: signature.startswith(b"Obj\x01"), _read, _sample)
