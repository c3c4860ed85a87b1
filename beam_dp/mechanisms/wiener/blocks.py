"""Cuts the estimation problem into independent blocks, and stacks those of equal size."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from beam_dp import spectra
from beam_dp.convolution import fft_size
from beam_dp.mechanisms.common.target import Target
from beam_dp.mechanisms.wiener.solver import Problem
from beam_dp.models.model import CountModel, Dynamics
from beam_dp.privacy.prefilter import Prefilter, linked


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """Channels that are correlated with no other, and the outputs that they feed."""

    channels: list[int]
    pools: list[tuple[int, ...]]  # the zones of each channel
    outputs: list[int]
    wanted: np.ndarray  # F: outputs × channels × taps
    groups: list[Dynamics]

    def spectrum(self, size: int) -> np.ndarray:
        """Of the channels' counts, with shape (frequency, channels, channels)."""
        total = np.zeros((size // 2 + 1, len(self.pools), len(self.pools)), complex)
        for group in self.groups:
            pooling = np.array([np.isin(group.zones, pool) for pool in self.pools], complex)
            total += pooling @ _spectrum(group, size) @ pooling.T
        return total

    def pooled(self, rows: np.ndarray) -> np.ndarray:
        """Per channel, the sum of its zones' rows."""
        return np.array([rows[list(pool)].sum(axis=0) for pool in self.pools])


_spectrum = functools.lru_cache(maxsize=2)(Dynamics.spectrum)


def groups_by_zone(model: CountModel) -> dict[int, int]:
    return {zone: number for number, group in enumerate(model.groups) for zone in group.zones}


def make_block(
    channels: list[int],
    target: Target,
    prefilter: Prefilter,
    model: CountModel,
    homes: dict[int, int],
) -> Block:
    pools = [prefilter.channels[c].feeds[0].zones for c in channels]
    leaders = [pool[0] for pool in pools]
    outputs = [o for o in target.outputs_of(leaders) if o not in target.cumulative]
    numbers = sorted({homes[zone] for pool in pools for zone in pool})
    wanted = spectra.trim(target.matrix(outputs, leaders), 1e-8) if outputs else np.zeros((0, 0, 1))
    if outputs:  # a total tells of its zones, but no output is made of it
        wanted[:, [channel in prefilter.totals for channel in channels]] = 0
    return Block(channels, pools, outputs, wanted, [model.groups[n] for n in numbers])


def modelled_channels(prefilter: Prefilter, homes: dict[int, int]) -> list[int]:
    channels = enumerate(prefilter.channels)
    return [c for c, channel in channels if all(z in homes for z in channel.feeds[0].zones)]


def independent_blocks(target: Target, prefilter: Prefilter, model: CountModel) -> list[Block]:
    homes = groups_by_zone(model)
    channels = modelled_channels(prefilter, homes)
    sets = linked({homes[z] for z in prefilter.channels[c].feeds[0].zones} for c in channels)
    blocks = [
        make_block([channels[i] for i in each], target, prefilter, model, homes) for each in sets
    ]
    return [block for block in blocks if block.outputs]


def stack_alike(blocks: Sequence[Block]) -> list[list[Block]]:
    stacks: dict[tuple[int, int], list[Block]] = {}
    for block in blocks:
        stacks.setdefault((len(block.outputs), len(block.channels)), []).append(block)
    return list(stacks.values())


def filter_length(blocks: Sequence[Block], delay: int) -> int:
    """A first guess at how many taps the Wiener filter needs."""
    wanted = max(spectra.trim(block.wanted, 1e-3).shape[2] for block in blocks)
    order = max(group.order for block in blocks for group in block.groups)
    return fft_size(max(3 * wanted + 2 * delay, order + delay, 128))


def on_grid(taps: np.ndarray, size: int, delay: int = 0) -> np.ndarray:
    """The response of taps (…, length), delayed, with frequency as the first axis."""
    lag = np.exp(-1j * delay * np.linspace(0, np.pi, size // 2 + 1))
    return np.moveaxis(spectra.frequency_response(taps, size) * lag, -1, 0)


def problem_of(blocks: Sequence[Block], gain: np.ndarray, size: int, delay: int) -> Problem:
    return Problem(
        wanted=np.array([on_grid(block.wanted, size, delay) for block in blocks]),
        spectrum=np.array([block.spectrum(size) for block in blocks]),
        gain=gain,
    )


def stacked(blocks: Sequence[Block], per_channel: np.ndarray) -> np.ndarray:
    """(frequency, all channels) as (block, frequency, the block's channels)."""
    return per_channel[:, [block.channels for block in blocks]].swapaxes(0, 1)


def scaled_taps(prefilter: Prefilter, channels: Sequence[int]) -> np.ndarray:
    """G/σ, with shape (channels, length)."""
    rows = [prefilter.channels[c].feeds[0].taps / prefilter.channels[c].sigma for c in channels]
    length = max(map(len, rows))
    return np.array([spectra.pad(row, length) for row in rows])
