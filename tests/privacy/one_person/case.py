"""Draws a world with its log and spec, and measures signals."""

from random import Random

import numpy as np

from beam_dp.jobs.gather import Gatherer
from beam_dp.logs import reading
from beam_dp.logs.rows import Decoder
from beam_dp.logs.tables import read_table
from beam_dp.privacy import noise
from beam_dp.storage.local import Storage
from tests.privacy.one_person import columns, files, rows
from tests.privacy.one_person.awkward import add_awkward_content
from tests.privacy.one_person.log import Log
from tests.privacy.one_person.world import draw_spec, draw_world


def draw_case(seed, kind=None, writer=None):
    """The world, its log, the spec as a mapping, and the kind of row with the writer."""
    rng = Random(seed)
    world, log = draw_world(rng), Log()
    kind = kind or rng.choices(list(rows.KINDS), rows.KINDS.values())[0]
    kind(rng, world, log)
    for chance, option in columns.OPTIONS:
        if rng.random() < chance:
            option(rng, world, log)
    add_awkward_content(rng, world, log)
    log.columns = dict(rng.sample(list(log.columns.items()), len(log.columns)))
    writer = writer or rng.choices(list(files.WRITERS), files.WRITERS.values())[0]
    writer(rng, log)
    return world, log, draw_spec(rng, world, log), {kind, writer}


def signal_of(plan, contents, folder):
    """Through the real readers, bounding and pre-filter, with no noise."""
    spec, decoder = plan.spec, Decoder(plan.spec)
    if isinstance(table := contents.get("log", b""), bytes):
        folder.mkdir(parents=True)
        for name, content in contents.items():
            (folder / name).write_bytes(content)
        found = reading.find_files([str(folder)], Storage())
        pieces = reading.read_files(found, decoder, Storage())
    else:
        pieces = read_table(table, decoder)
    cells = Gatherer(spec).add_pieces(pieces).result().bounded(spec, plan.prefilter)
    return np.vstack(
        [
            shard.filter(shard.initial_state(), cells.dense(shard.zones, 0, spec.time.periods))[1]
            for shard in plan.prefilter.shards
        ]
    )


def relative_shift(plan, change):
    sigmas = np.array([[channel.sigma] for channel in plan.prefilter.channels])
    if plan.prefilter.privacy.noise == "laplace":
        rates = np.vectorize(noise.laplace_rate)(sigmas)
        return np.abs(change * rates).sum() / plan.prefilter.shift
    return np.linalg.norm(change / sigmas) / plan.prefilter.shift
