"""Who and what each row of a log is about. It serves only to choose the rows to take out."""

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_dp.errors import BeamDpError
from beam_dp.evaluation.removal.copies.base import Batch, Edits, RowFile
from beam_dp.logs import cells, timestamps, values
from beam_dp.logs.rows import Decoder
from beam_dp.privacy.counting import MILLION, Locator
from beam_dp.spec.types import Spec

NO_UNIT = timestamps.BAD  # of a row whose time cannot be read
NOBODY = (
    "No event of the log falls in the range and zones, so there is nobody to take out. "
    "`beam-dp check` shows what it holds."
)
EVENT = np.dtype(
    [
        ("row", "<i8"),
        ("time", "<i8"),
        ("sensor", "<i4"),
        ("amount", "<f8"),  # how many events, or a register's reading with its decimals
        ("token", "<i8"),  # from `input.id`, or 0
        ("is_used", "?"),  # whether it is in the range, and in a zone that feeds an output
    ]
)
_ODD_CHARACTER = r"""[^\w .,:/+-]"""
# A row's oddness is its length, with more for each odd character and for being bad.
_PER_ODD_CHARACTER, _FOR_A_BAD_ROW = 20, 200


@dataclasses.dataclass(frozen=True, repr=False)
class Index:
    """Rows are numbered through all files. The arrays have an entry for each, but `events`."""

    paths: list[str]
    firsts: np.ndarray  # the number of each file's first row
    person: np.ndarray  # a part of the id's digest, or 0
    names: pa.ChunkedArray  # the ids as text
    unit: np.ndarray
    oddness: np.ndarray
    is_bad: np.ndarray
    events: np.ndarray  # of the sensors in a zone

    def _locate(self, row: int) -> tuple[int, int]:
        file = int(np.searchsorted(self.firsts, row, "right")) - 1
        return file, row - int(self.firsts[file])

    def place(self, row: int) -> str:
        file, own = self._locate(row)
        return f"{self.paths[file].rpartition('/')[2]}, row {own + 1:,}"

    def by_file(self, edits: Edits) -> dict[int, Edits]:
        """With each file's own numbers for its rows."""
        found: dict[int, Edits] = {}
        for row, edit in edits.items():
            file, own = self._locate(row)
            found.setdefault(file, {})[own] = edit
        return found


def build_index(files: Sequence[RowFile], spec: Spec) -> Index:
    firsts, rows, names, events, count = [], [], [], [], 0
    for file in files:
        firsts.append(count)
        for batch in file.batches():
            own, found = _describe(batch, file.decoder, file.path)
            found["row"] += count
            count += len(own[0])
            rows.append(own)
            events.append(found)
            if spec.input.person:
                names.append(cells.to_text(batch.columns[spec.input.person]))
    if not any(each["is_used"].any() for each in events):
        raise BeamDpError(NOBODY)
    person, unit, oddness, is_bad = map(np.concatenate, zip(*rows))
    return Index(
        [file.path for file in files],
        np.array(firsts),
        person,
        pa.chunked_array(names, pa.string()),
        unit,
        oddness,
        is_bad,
        np.concatenate(events),
    )


def units_of(times: np.ndarray, spec: Spec) -> np.ndarray:
    units = np.zeros(len(times), np.int64)
    if spec.privacy.unit != "release":
        is_timed = times != timestamps.BAD
        units[is_timed] = spec.time.by(spec.privacy.unit).period_of(times[is_timed])
        units[~is_timed] = NO_UNIT
    return units


def _describe(batch: Batch, decoder: Decoder, path: str) -> tuple[list[np.ndarray], np.ndarray]:
    """The rows' people, units, oddness and whether they are bad; and their events."""
    spec, decoded = decoder.spec, decoder.decode(batch.columns, path)
    person, unit, oddness = np.zeros((3, len(batch)), np.int64)
    if spec.input.person:
        ids, _ = values.read_ids(
            batch.columns[spec.input.person], spec.input.ignore_zeros, Counter()
        )
        person, unit = _shortened(np.asarray(ids)), units_of(decoder.times(batch.columns), spec)
    for text in batch.texts:
        odd = pc.count_substring_regex(text, _ODD_CHARACTER).fill_null(0).to_numpy()
        oddness += pc.binary_length(text).fill_null(0).to_numpy() + _PER_ODD_CHARACTER * odd
    is_bad = np.zeros(len(batch), bool)
    is_bad[decoded.bad] = True

    found = decoded.events
    events = np.zeros(len(found.time), EVENT)
    events["row"], events["time"], events["sensor"] = decoded.origins(), found.time, found.sensor
    amounts = found.value if spec.input.cumulative else found.count
    events["amount"] = 1 if amounts is None else amounts
    if found.millionths is not None:
        events["amount"] += found.millionths / MILLION
    events["token"] = 0 if found.token is None else _shortened(found.token)
    locator = Locator(spec)
    events["is_used"] = locator.keeps(found) & locator.is_due(found)
    events["is_used"] &= np.isin(sensor_zones(spec)[np.maximum(found.sensor, 0)], spec.used_zones)
    return [person, unit, oddness + _FOR_A_BAD_ROW * is_bad, is_bad], events[found.sensor >= 0]


def sensor_zones(spec: Spec) -> np.ndarray:
    """The zone of each sensor."""
    return np.repeat(np.arange(len(spec.zones)), list(map(len, spec.zones.values())))


def _shortened(digests: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(digests).view("<i8")[::2].copy()
