"""Fuzzes the parsers with atheris: `make fuzz`. Any bytes must give a result or a BeamDpError.

A log must also give the same events with and without Arrow's short cuts, and in chunks of any size.
"""

import bz2
import contextlib
import functools
import gzip
import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import atheris
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

with atheris.instrument_imports(include=["beam_dp"]):
    import beam_dp
    from beam_dp.logs import draft, reading, timestamps
    from beam_dp.logs.rows import Decoder
    from beam_dp.logs.text import chunks, lines
    from beam_dp.storage.local import Storage
    from beam_dp.transforms.sources.broker import Messages
    from beam_dp.transforms.sources.messages import MessageDecoder
    from tests.logs import test_formats as made

_SPEC = b"""time: {start: 2024-01-01, end: 2024-01-02, timezone: Europe/Berlin}
zones: {z: [a, "007"]}
privacy: {epsilon: 1, delta: 1e-6, events_per_visit: 1}
outputs: {y: {zones: all, filter: {type: moving_sum, window: 1h}}}
"""
_INPUTS = [
    b"{}",
    b"{columns: [time, sensor, n], count: n}",
    b"{columns: [d, t, sensor], time: [d, t]}",
    b"{time_format: unix_ms, person: p, id: n}",
    b"{time_format: '%d/%m/%Y %H:%M', where: {n: [1]}}",
    b"{time: d.at, sensor: [sensor, p], count: n, cumulative: true, time_format: excel}",
    b"{wide: true, thousands: comma, on_bad_rows: skip, rename: {x: a}}",
    b"{where: {n: [1]}, changes: true, on_bad_rows: skip}",
]
_SEEDS = [
    b"time,sensor,n,p\n2024-01-01 08:00:00,a,1,7\n"
    b'2024-01-01T08:00:00.123456789+01:00,007,"2\n",x\n',
    b"2024-01-01 08:00 a\n2024-01-01\t08:00  007\n",
    b'{"time": "2024-01-01 08:00", "sensor": 7, "n": 1.0, "p": "x"}\n' * 2,
    b'{"Time": 1704067200000, "sensor": "a", "n": 1, "p": 5, "more": {"a": [1]}}\n' * 2,
    b"sep=;\r\ntime;sensor;n;p\r\n1704067200000;a;1;1\r\n01/01/2024 08:00;a;1,0;1\r\n",
    b'[{"time": "2024-01-01 08:00", "sensor": "a", "n": 1, "p": 2, "d": {"at": 45292.5}}, 5]',
    b"#group,false,false\n#datatype,dateTime,string\n,time,sensor\n,2024-01-01T08:00:00Z,a\n",
    b'Counts\n\ntime,x,007\n,cars,cars\n---,-,-\n2024-01-01 8:00-8:59,"1,200",3\nTotal,1,3\n',
    b'time,sensor,n,p\n2024-01-01 08:00,a,1,"x\n2024-01-01 08:00,a,1,""y\n"\n' * 3,
    _SPEC,
]
_GRID = [["time", "sensor", "n", "p"], ["2024-01-01 08:00", "a", 1, 2.5]]
_SEEDS += [
    made.workbook(data=_GRID),
    made.database(events=_GRID),
    made.avro([dict(zip(*_GRID))]),
    made.zipped(log=_SEEDS[0]),
    made.zstd(_SEEDS[0]),
    gzip.compress(_SEEDS[0], mtime=0),
    bz2.compress(_SEEDS[0]),
    _SEEDS[0].decode().encode("utf-16"),
]
_MESSAGES, _AS_SPEC, _KINDS = len(_INPUTS), len(_INPUTS) + 1, len(_INPUTS) + 3
_FOLDER = tempfile.TemporaryDirectory()
_FILE = Path(_FOLDER.name, "input")


def _spec(content: bytes) -> beam_dp.Spec:
    _FILE.write_bytes(content)
    return beam_dp.Spec.from_file(_FILE)


_SPECS = [_spec(_SPEC + b"input: " + source) for source in _INPUTS]


def _events(spec: beam_dp.Spec) -> Counter[object] | None:
    found: Counter[object] = Counter()
    try:
        for piece in reading.read_files(
            {str(_FILE): _FILE.stat().st_size}, Decoder(spec), Storage()
        ):
            columns = [c for c in vars(piece.decoded.events).values() if c is not None]
            found.update(zip(*(np.asarray(column).tolist() for column in columns)))
    except beam_dp.BeamDpError:
        return None
    return found


def one_input(data: bytes) -> None:
    kind, content = data[0] % _KINDS if data else 0, data[1:]
    _FILE.write_bytes(content)
    if kind < len(_SPECS):
        quick = _events(_SPECS[kind])
        with (
            mock.patch.object(lines.LineReader, "_at_once", return_value=None),
            mock.patch.object(timestamps, "_cast_iso", return_value=None),
            mock.patch.object(chunks, "CHUNK_BYTES", 128),
        ):
            slow = _events(_SPECS[kind])
        assert quick == slow or not (quick and slow), (quick, slow)
    elif kind == _MESSAGES:
        sent = content.split(b"\n")
        MessageDecoder(_SPECS[3]).decode(Messages(sent, np.zeros(len(sent), int), [""] * len(sent)))
    elif kind == _AS_SPEC:
        with contextlib.suppress(beam_dp.BeamDpError):
            _spec(content)
    else:
        try:
            drafted = draft.draft_spec(str(_FILE), Storage())
        except beam_dp.BeamDpError:
            return
        _spec(drafted.encode())


@functools.lru_cache(maxsize=1 << 16)
def _extracted(cells: tuple[str | None, ...], pattern: str, real: Any = pc.extract_regex) -> Any:
    """Arrow compiles the pattern for each call, and most mutations leave the times as they are."""
    return real(pa.array(cells, pa.string()), pattern)


if __name__ == "__main__":
    logging.disable()
    pc.extract_regex = lambda text, pattern: _extracted(tuple(text.to_pylist()), pattern)
    corpus = Path(_FOLDER.name, "corpus")
    corpus.mkdir()
    for number, seed in enumerate(_SEEDS):
        for kind in range(_KINDS):
            (corpus / f"{number}-{kind}").write_bytes(bytes([kind]) + seed)
    atheris.Setup([*sys.argv, str(corpus)], one_input)
    atheris.Fuzz()
