"""Speed and error against PipelineDP, and noise against PyDP."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import beam_dp
from beam_dp.evaluation import building
from beam_dp.evaluation.compare import true_values
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import read_table
from beam_dp.privacy import keys, noise
from beam_dp.privacy.counting import Locator
from benchmarks import measure
from benchmarks.measure import show
from benchmarks.workloads import Workloads

_HERE = Path(__file__).parent
PEER = [_HERE.parent / ".tools/pipelinedp/bin/python", _HERE / "peer.py"]
_PEER_DAYS = 56


def pipelinedp(work: Workloads) -> None:
    spec, table = (
        beam_dp.Spec.from_file(work.spec(_PEER_DAYS)),
        pq.read_table(work.log(days=_PEER_DAYS)),
    )
    periods, locator = spec.time.require_periods(), Locator(spec)
    placed = [locator.place(piece.decoded.events) for piece in read_table(table, Decoder(spec))]
    cells = np.concatenate([zone * periods + period for zone, period in placed])
    source, result = work.folder / "cells.parquet", work.folder / "peer.txt"
    pq.write_table(pa.table({"cell": cells}), source)
    job = partial(measure.job, work.spec(), "--input", work.log(), "--runner=DirectRunner")
    before = [job().seconds for _ in range(2)]
    cost = measure.process([*PEER, source, building.ZONES * periods, result])
    theirs = len(cells) / json.loads(cost.output)["seconds"]
    events = pq.read_metadata(work.log()).num_rows
    ours = events / float(np.median([*before, job().seconds, job().seconds]))
    show(f"PipelineDP on {len(cells):,} events", f"{theirs:,.0f} events/s, {cost.megabytes:.0f} MB")
    show(
        "Events a second / PipelineDP's",
        f"{ours:,.0f} / {theirs:,.0f} = {ours / theirs:.0f}",
        "at least 300",
        ours >= 300 * theirs,
    )

    exact = np.bincount(cells, minlength=building.ZONES * periods).reshape(-1, periods)
    lines = np.loadtxt(result)
    noisy = lines[lines[:, 0].argsort(), 1].reshape(exact.shape)
    truth = true_values(spec, None, exact)
    released = (
        beam_dp.release(beam_dp.design(spec), table)["value"].to_numpy().reshape(periods, -1).T
    )
    mine, peer = (
        ((values - truth) ** 2).mean(axis=1).sum()
        for values in (released, true_values(spec, None, noisy))
    )
    show(
        "Zero-forcing's MSE / PipelineDP's, same guarantee",
        f"{mine:.0f} / {peer:.0f} = {mine / peer:.2f}",
    )


def draws(_: Workloads) -> None:
    peer = json.loads(measure.process([*PEER, "noise"]).output)
    theirs, values, key = peer["draws"] / peer["seconds"], np.arange(1 << 16), keys.make_key("")
    cost = measure.timed(lambda: [noise.draw(key, c, 0, values, 2.0**22) for c in range(64)])
    ours = 64 * len(values) / cost.seconds
    show(
        "Noise draws a second / PyDP's",
        f"{ours:,.0f} / {theirs:,.0f} = {ours / theirs:.1f}",
        "at least 5",
        ours >= 5 * theirs,
    )
