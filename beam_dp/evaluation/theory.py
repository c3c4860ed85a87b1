"""The paper's sensitivities and error bounds, as functions of a matrix filter.

A filter is an array of taps with shape (outputs, inputs, length), and `k` has the most that one
person adds to each input, in one period. docs/paper.md maps them to the paper.
"""

import numpy as np

from beam_dp import spectra
from beam_dp.convolution import fft_size
from beam_dp.mechanisms.wiener.blocks import on_grid


def simo_sensitivity(taps: np.ndarray, k: float) -> float:
    """Theorem 2: with one input, Δ = k·‖G‖₂."""
    return k * float(np.linalg.norm(taps))


def diagonal_sensitivity(diagonal: np.ndarray, k: np.ndarray) -> float:
    """Theorem 3: Δ = ‖GK‖₂ for a diagonal G, given as its diagonal (inputs × length)."""
    return float(np.linalg.norm(k[:, None] * diagonal))


def sensitivity_bounds(taps: np.ndarray, k: np.ndarray) -> tuple[float, float]:
    """Theorem 4: ‖GK‖₂ ≤ Δ ≤ |k|₂·‖G‖₂ for any G."""
    return float(np.linalg.norm(k[:, None] * taps)), float(np.linalg.norm(k) * np.linalg.norm(taps))


def pairwise_sensitivity(taps: np.ndarray, k: np.ndarray) -> float:
    """Theorem 5: Δ² ≤ Σᵢⱼ kᵢ·kⱼ·max over lags of |⟨column i, column j⟩|.

    The paper calls this exact. From three inputs on it is only an upper bound, because the best
    signs and lags of the pairs need not fit together.
    """
    overlaps = spectra.convolve_matrices(taps.swapaxes(0, 1), taps[:, :, ::-1])
    return float(np.sqrt(k @ np.abs(overlaps).max(axis=2) @ k))


def _weighted_response(taps: np.ndarray, k: np.ndarray, oversampling: int) -> np.ndarray:
    return on_grid(taps, fft_size(oversampling * taps.shape[2])) * k


def zero_forcing_bound(taps: np.ndarray, k: np.ndarray, oversampling: int = 64) -> float:
    """Theorems 6 and 7: the least MSE of zero-forcing with a diagonal G, per unit σ²."""
    columns = np.linalg.norm(_weighted_response(taps, k, oversampling), axis=1)
    return float(spectra.grid_mean(columns.sum(axis=1))) ** 2


def any_prefilter_bound(taps: np.ndarray, k: np.ndarray, oversampling: int = 64) -> float:
    """Theorem 8: no zero-forcing mechanism has an MSE below (mean ‖FK‖_*)², per unit σ²."""
    singular = np.linalg.svd(_weighted_response(taps, k, oversampling), compute_uv=False)
    return float(spectra.grid_mean(singular.sum(axis=1))) ** 2
