"""The pre-filter that is best for the paper's non-causal Wiener smoother.

Here x is |G|²/σ² per frequency and channel, and the constraint is that the mean of Σ cost·x is 1.
"""

from collections.abc import Sequence

import numpy as np

from beam_dp import spectra
from beam_dp.mechanisms.wiener.solver import adjoint, inverse, product


def water_filling(wanted: np.ndarray, power: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The optimum for uncorrelated channels: x = max(0, |F|/√(λ·cost) − 1/P).

    The arguments are |Fᵢ|₂², Pᵢᵢ and the cost, each with shape (channels, frequency).
    """
    slope, depth = np.sqrt(wanted / cost), 1 / np.maximum(power, 1e-30)
    weights = cost * spectra.grid_weights(cost.shape[1])
    wet = slope > 0
    while True:
        level = (1 + np.sum(weights * depth, where=wet)) / np.sum(weights * slope, where=wet)
        still_wet = wet & (level * slope > depth)
        if still_wet.sum() in (0, wet.sum()):
            return np.where(wet, np.maximum(level * slope - depth, 0), 0)
        wet = still_wet


def smoother_error(
    wanted: np.ndarray, spectrum: np.ndarray, x: np.ndarray
) -> tuple[float, np.ndarray]:
    """The mean of Tr F(P⁻¹ + X)⁻¹F*, and minus its derivative by x at each frequency."""
    identity = np.eye(x.shape[-1])
    posterior = product(inverse(identity + spectrum * x[:, :, None, :]), spectrum)
    weighted = product(wanted, posterior)
    error = np.einsum("bfpm,bfmp->f", weighted, adjoint(wanted)).real
    return float(spectra.grid_mean(error)), (np.abs(weighted) ** 2).sum(axis=2)


def correlated_optimum(
    blocks: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]],
    gap: float = 1e-3,
    steps: int = 2000,
) -> tuple[list[np.ndarray], float, float]:
    """Solves the paper's semidefinite program for blocks of (F, P, cost).

    The multiplicative update x ← x·√(−gradient/cost) has the optimum as its fixed point. Returns
    x, its error, and a lower bound on the least error: the error is convex in x, so it lies above
    its tangent, which is lowest with the whole budget on the steepest entry.
    """
    weights = spectra.grid_weights(blocks[0][1].shape[1])[:, None]
    xs = [np.sqrt((np.abs(wanted) ** 2).sum(axis=2) / cost) + 1e-12 for wanted, _, cost in blocks]
    bound = 0.0
    for step in range(steps):
        spent = sum(float(np.sum(weights * cost * x)) for x, (_, _, cost) in zip(xs, blocks))
        xs = [x / spent for x in xs]
        errors, slopes = zip(*(smoother_error(f, p, x) for x, (f, p, _) in zip(xs, blocks)))
        error = sum(errors)
        returns = [slope / cost for slope, (_, _, cost) in zip(slopes, blocks)]
        tangent = sum(float(np.sum(weights * slope * x)) for slope, x in zip(slopes, xs))
        bound = max(bound, error + tangent - max(float(each.max()) for each in returns))
        if error - bound <= gap * error or step == steps - 1:
            break
        xs = [x * np.sqrt(each / tangent) for x, each in zip(xs, returns)]
    return xs, error, bound
