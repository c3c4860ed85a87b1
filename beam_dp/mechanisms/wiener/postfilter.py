"""The Wiener post-filter for a given pre-filter, and the error to expect from it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from beam_dp import spectra
from beam_dp.mechanisms.common.assembly import Filters
from beam_dp.mechanisms.common.finish import Uncertainty
from beam_dp.mechanisms.common.fir import Stage, matrix_stage
from beam_dp.mechanisms.wiener import blocks as blocking
from beam_dp.mechanisms.wiener.blocks import Block
from beam_dp.mechanisms.wiener.solver import Problem
from beam_dp.mechanisms.wiener.watch import probe
from beam_dp.models.model import HOUR_SLOTS, CountModel
from beam_dp.privacy.prefilter import Prefilter

_LARGEST_GRID = 1 << 23  # matrix entries
_HOUR_PRIOR = 30  # periods' worth of weight that the overall error has in each hour's

# The filters, and for `watch.watch` the probes and each output's variance of Hw.
WienerFilters = tuple[Filters, list[Stage], dict[int, float]]


@dataclasses.dataclass(frozen=True)
class Solution:
    """The Wiener filter of one block."""

    block: Block
    taps: np.ndarray  # outputs × channels × length
    problem: Problem  # for this block alone
    posed: np.ndarray  # the taps as `problem` has them


def solve_blocks(blocks: Sequence[Block], prefilter: Prefilter, delay: int) -> list[Solution]:
    """Lengthens the filters until that gains no more."""
    solutions = []
    for stack in blocking.stack_alike(blocks):
        length = blocking.filter_length(stack, delay)
        p, m = len(stack[0].outputs), len(stack[0].channels)
        gains = blocking.scaled_taps(prefilter, [c for block in stack for c in block.channels])
        # A running total's G is too long for a grid: undo it first, which colours the noise.
        undo = None
        if gains.shape[1] > 8 * length:
            rows = [spectra.pad(spectra.series_inverse(g, len(g)), len(g)) for g in gains]
            undo = np.array(rows).reshape(len(stack), m, -1)
        taps, error = np.zeros((len(stack), length, p, m)), np.inf
        while True:
            size = 4 * taps.shape[1]
            problem = _pose(stack, gains, undo, size, delay)
            taps = problem.solve(taps)
            previous, error = error, float(problem.errors(taps).sum())
            if (
                error > 0.995 * previous
                or 2 * problem.spectrum.size > _LARGEST_GRID
                or size > 1 << 17
            ):
                break
            taps = np.concatenate([taps, np.zeros(taps.shape)], axis=1)
        for i, block in enumerate(stack):
            found = taps[i].transpose(1, 2, 0)
            if undo is not None:
                found = spectra.convolve(found, undo[i])
            noise = problem.noise if undo is None else np.asarray(problem.noise)[i : i + 1]
            alone = Problem(problem.wanted[[i]], problem.spectrum[[i]], problem.gain[[i]], noise)
            solutions.append(Solution(block, found, alone, taps[[i]]))
    return solutions


def _pose(
    stack: list[Block], gains: np.ndarray, undo: np.ndarray | None, size: int, delay: int
) -> Problem:
    taps = gains.reshape(len(stack), -1, gains.shape[1]) if undo is None else undo
    response = blocking.on_grid(taps, size).swapaxes(0, 1)
    if undo is None:
        return blocking.problem_of(stack, response, size, delay)
    problem = blocking.problem_of(stack, np.ones(response.shape), size, delay)
    return dataclasses.replace(problem, noise=np.abs(response) ** 2)


def _misfit(solution: Solution, prefilter: Prefilter, delay: int) -> np.ndarray:
    """The taps of F − HG, with F delayed."""
    reached = spectra.convolve(
        solution.taps, blocking.scaled_taps(prefilter, solution.block.channels)
    )
    length = solution.problem.size // 2
    wanted = np.pad(solution.block.wanted, ((0, 0), (0, 0), (delay, 0)))
    return spectra.pad(wanted, length) - spectra.pad(reached, length)


def _ramp(solution: Solution, misfit: np.ndarray) -> np.ndarray:
    """Each output's error by period, for counts that are zero before the start.

    The counts' part at time t is Σ_{i,j ≤ t} eᵢ·R(j − i)·eⱼᵀ, which grows by one row and column.
    """
    length = misfit.shape[2]
    covariance = (
        np.fft.irfft(solution.problem.spectrum[0], axis=0)[:length].transpose(1, 2, 0).copy()
    )
    covariance[:, :, 0] /= 2
    growth = 2 * (spectra.convolve_matrices(misfit, covariance)[:, :, :length] * misfit).sum(axis=1)
    noise = spectra.pad((solution.taps**2).sum(axis=1), length)
    return np.maximum(np.cumsum(growth, axis=1), 0) + np.cumsum(noise, axis=1)


def by_hour(squares: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """The mean of `squares` in each hour slot, drawn toward their overall mean."""
    sums, seen = np.bincount(hours, squares, HOUR_SLOTS), np.bincount(hours, minlength=HOUR_SLOTS)
    return (sums + _HOUR_PRIOR * squares.mean()) / (seen + _HOUR_PRIOR)


def wiener_stages(
    blocks: Sequence[Block], prefilter: Prefilter, model: CountModel, delay: int
) -> WienerFilters:
    """The stages and each output's error: the model's at first, scaled to held-out history."""
    stages, probes, held = [], [], model.holdout
    ramps: dict[int, list[np.ndarray]] = {}
    noises: dict[int, float] = {}
    replayed: dict[int, np.ndarray] = {}
    deviations = held.counts - held.profile.at(held.times) if held else np.zeros((0, 0))
    periods = deviations.shape[1]
    for solution in solve_blocks(blocks, prefilter, delay):
        block, misfit = solution.block, _misfit(solution, prefilter, delay)
        stages.append(matrix_stage(block.outputs, block.channels, solution.taps))
        gains = blocking.scaled_taps(prefilter, block.channels)
        probes.append(matrix_stage(block.outputs, block.channels, probe(misfit, gains)))
        for output, ramp, taps in zip(block.outputs, _ramp(solution, misfit), solution.taps):
            ramps.setdefault(output, []).append(ramp[delay:])
            noises[output] = noises.get(output, 0) + float(np.sum(taps**2))
        if periods > 4 * delay:
            errors = spectra.convolve_matrices(misfit, block.pooled(deviations)[:, None])
            for output, row in zip(block.outputs, errors[:, 0, delay:periods]):
                replayed[output] = replayed.get(output, 0) + row
    uncertainties = {}
    for output, parts in ramps.items():
        index = np.arange(max(map(len, parts)))
        ramp, scale = np.sum([part.take(index, mode="clip") for part in parts], axis=0), None
        if held and output in replayed:
            hours = held.profile.hour_slots(held.times[: periods - delay])
            scale = (by_hour(replayed[output] ** 2, hours) + noises[output]) / max(ramp[-1], 1e-300)
        uncertainties[output] = Uncertainty(ramp, scale)
    return Filters(stages, uncertainties, delay), probes, noises
