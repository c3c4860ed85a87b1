"""Takes one person at a time out of the user's own log, and measures how far the signal moves.

The person's rows are taken out of a copy of the file, and that copy goes through the real readers,
bounding and pre-filter. So a fault in any of them shows as a shift beyond the stated sensitivity.
All that is found here is raw data. No noise is drawn, and nothing is published.

    copies/    finds the rows of a file, and writes it again with some of them changed
    index.py   who and what each row is about
    people.py  whom to take out, and which rows that changes
"""

import contextlib
import dataclasses
import itertools
import logging
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from beam_dp import progress
from beam_dp.errors import BeamDpError, listing
from beam_dp.evaluation.removal import copies
from beam_dp.evaluation.removal.copies.base import Edits, RowFile
from beam_dp.evaluation.removal.index import NOBODY, build_index
from beam_dp.evaluation.removal.people import KINDS, Person, choose_people
from beam_dp.jobs.gather import Gatherer
from beam_dp.logs import reading
from beam_dp.logs.pieces import stop_at_bad_rows
from beam_dp.logs.rows import Decoder
from beam_dp.plan.design import Plan
from beam_dp.privacy import noise
from beam_dp.privacy.counting import Cells, EventBatch, merge_cells
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.storage.local import Storage

# It stops at so many people, or after so many seconds once it has tried one of each kind.
PEOPLE, SECONDS = 60, 30.0


@dataclasses.dataclass(frozen=True)
class Removal:
    kind: str
    who: str
    rows: int  # that were taken out or changed
    shift: float | None  # over the stated sensitivity; None if the log could not be read then
    error: str | None = None

    @property
    def passed(self) -> bool:
        return self.shift is not None and self.shift <= 1


@dataclasses.dataclass(frozen=True)
class LogAudit:
    rows: int
    removals: list[Removal]

    @property
    def largest_shift(self) -> float:
        return max(removal.shift or 0.0 for removal in self.removals)

    @property
    def passed(self) -> bool:
        return all(removal.passed for removal in self.removals)


def audit_log(
    plan: Plan, patterns: Sequence[str], storage: Storage, seed: int | None = None
) -> LogAudit:
    found = reading.find_files(patterns, storage)
    # Only its owner can open such a folder.
    with tempfile.TemporaryDirectory(prefix="beam-dp-audit-") as folder:
        with progress.working("Reading"):
            log = _Log(plan, found, storage, Path(folder))
            index = build_index(log.files, plan.spec)
        people = choose_people(index, plan.spec, np.random.default_rng(seed))
        removals: list[Removal] = []
        deadline = time.monotonic() + SECONDS
        with progress.counting("Taking people out", PEOPLE) as advance, _no_warnings():
            for person in itertools.islice(people, PEOPLE):
                removals.append(log.without(person, index.by_file(person.edits)))
                advance(1)
                if len(removals) >= len(KINDS) and time.monotonic() > deadline:
                    break
    if not removals:
        raise BeamDpError(NOBODY)
    return LogAudit(len(index.unit), removals)


@contextlib.contextmanager
def _no_warnings() -> Iterator[None]:
    """The readers have warned of the log itself, and would do so again for each copy."""
    logger, silence = logging.getLogger("beam_dp"), lambda _: False
    logger.addFilter(silence)
    try:
        yield
    finally:
        logger.removeFilter(silence)


class _Log:
    """A log as the job reads it. Of a log without someone, only their files are read again."""

    def __init__(self, plan: Plan, found: Mapping[str, int], storage: Storage, folder: Path):
        self._plan, self._folder = plan, folder
        self._decoder = Decoder(plan.spec)
        sources = [each for path in found for each in copies.unzipped(path, storage)]
        self._events = [self._read(path, found.get(path, 0), own) for path, own in sources]
        self._counts = self._count(self._events)
        self.files: list[RowFile] = [
            copies.open_rows(path, own, self._decoder, folder / f"{number}.unpacked")
            for number, (path, own) in enumerate(sources)
        ]

    def _read(self, path: str, size: int, storage: Storage) -> list[EventBatch]:
        batches = []
        for piece in reading.read_files({path: size}, self._decoder, storage):
            stop_at_bad_rows(piece, self._plan.spec)
            batches.append(piece.decoded.events)
        return batches

    def _count(self, files: Iterable[list[EventBatch]]) -> Cells:
        gatherer = Gatherer(self._plan.spec)
        for batch in itertools.chain.from_iterable(files):
            gatherer.add(batch)
        return gatherer.result().bounded(self._plan.spec, self._plan.prefilter)

    def _shift(self, edits: Mapping[int, Edits]) -> tuple[float | None, str | None]:
        """For the edits of each file: the shift, or why the job would stop."""
        events = list(self._events)
        for number, own in edits.items():
            file = self.files[number]
            with tempfile.TemporaryDirectory(dir=self._folder) as folder:
                # The file's name and its folders' may stand for columns.
                copy = Path(folder, *(part for part in file.path.split("/") if part != ".."))
                copy.parent.mkdir(parents=True, exist_ok=True)
                file.write(copy, own)
                try:
                    events[number] = self._read(str(copy), copy.stat().st_size, Storage())
                except BeamDpError as error:
                    return None, str(error).replace(str(copy), file.path)
        periods = self._plan.spec.time.periods
        return shift_between(self._plan.prefilter, self._counts, self._count(events), periods), None

    def without(self, person: Person, edits: Mapping[int, Edits]) -> Removal:
        removal = Removal(person.kind, person.who, len(person.edits), *self._shift(edits))
        if not removal.passed and self._shift({number: {} for number in edits})[0] != 0:
            raise BeamDpError(
                f"{listing(self.files[number].path for number in edits)}: a copy with nobody taken "
                "out gives other counts, so the audit cannot test this file. Save it as CSV or "
                "Parquet, and publish from that."
            )
        return removal


def shift_between(prefilter: Prefilter, one: Cells, other: Cells, periods: int | None) -> float:
    """How far apart the signals of two sets of counts are, over the stated sensitivity."""
    change = merge_cells([one, dataclasses.replace(other, count=-other.count.astype(np.int64))])
    is_laplace, total = prefilter.privacy.noise == "laplace", 0.0
    for shard in prefilter.shards:
        if not len(changed := change.period[np.isin(change.zone, shard.zones)]):
            continue
        # Earlier counts are the same on both sides, so they cancel.
        first, stop = int(changed.min()), int(changed.max()) + shard.memory + 1
        length = min(stop, periods or stop) - first
        a, b = (
            shard.filter(shard.initial_state(), cells.dense(shard.zones, first, length))[1]
            for cells in (one, other)
        )
        for channel, moved in zip(shard.channels, (a - b).astype(float)):
            if is_laplace:
                total += np.abs(moved).sum() * noise.laplace_rate(channel.sigma)
            else:
                total += np.sum((moved / channel.sigma) ** 2)
    return float(total if is_laplace else total**0.5) / prefilter.shift
