"""Floating-point tools for designing filters. Frequency grids are those of `numpy.fft.rfft`."""

import numpy as np

from beam_dp.convolution import fft_size


def grid_weights(points: int) -> np.ndarray:
    """Trapezoid weights that turn a sum over the grid into a mean over frequency."""
    weights = np.full(points, 1 / (points - 1))
    weights[[0, -1]] /= 2
    return weights


def grid_mean(values: np.ndarray) -> np.ndarray:
    """The mean over frequency, which is the last axis."""
    return values @ grid_weights(values.shape[-1])


def frequency_response(taps: np.ndarray, size: int) -> np.ndarray:
    """The exact response of FIR taps (last axis) on a grid, however long they are."""
    if taps.shape[-1] > size:
        taps = pad(taps, -(-taps.shape[-1] // size) * size)
        taps = taps.reshape(*taps.shape[:-1], -1, size).sum(-2)
    return np.fft.rfft(taps, size)


def pad(taps: np.ndarray, length: int) -> np.ndarray:
    """The last axis cut, or filled with zeros, to `length`."""
    result = np.zeros((*taps.shape[:-1], length), taps.dtype)
    result[..., : taps.shape[-1]] = taps[..., :length]
    return result


def convolve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The full convolution along the last axis; other axes broadcast."""
    if min(a.shape[-1], b.shape[-1]) == 1:
        return a * b
    length = a.shape[-1] + b.shape[-1] - 1
    size = fft_size(length)
    return np.fft.irfft(np.fft.rfft(a, size) * np.fft.rfft(b, size))[..., :length]


def convolve_matrices(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The product of matrix filters with shapes (p, k, taps) and (k, m, taps)."""
    length = a.shape[-1] + b.shape[-1] - 1
    size = fft_size(length)
    product = np.einsum("pkf,kmf->pmf", np.fft.rfft(a, size), np.fft.rfft(b, size))
    return np.fft.irfft(product)[..., :length]


def trim(taps: np.ndarray, tolerance: float) -> np.ndarray:
    """Drops the tail whose norm is at most `tolerance` times the whole norm."""
    energy = (taps.astype(float) ** 2).reshape(-1, taps.shape[-1]).sum(0)
    tail = np.cumsum(energy[::-1])[::-1]
    return taps[..., : max(int(np.count_nonzero(tail > tolerance**2 * tail[0])), 1)]


def correlation_length(taps: np.ndarray) -> float:
    """The sum of the squared autocorrelations of white noise after a filter."""
    power = np.abs(np.fft.rfft(taps, fft_size(2 * len(taps)))) ** 2
    return float(grid_mean(power**2) / max(float(grid_mean(power)), 1e-150) ** 2)


def causal_cepstrum(power: np.ndarray) -> np.ndarray:
    """The cepstrum of the minimum-phase G with |G|² = power > 0."""
    cepstrum = np.fft.irfft(np.log(power))[..., : power.shape[-1] - 1]
    cepstrum[..., 0] /= 2
    return cepstrum


def minimum_phase(power: np.ndarray, length: int) -> np.ndarray:
    """The first taps of the minimum-phase spectral factor of `power`."""
    size = 2 * (power.shape[-1] - 1)
    return np.fft.irfft(np.exp(np.fft.rfft(causal_cepstrum(power), size)))[..., :length]


def series_inverse(taps: np.ndarray, length: int) -> np.ndarray:
    """The first `length` taps of 1/G by Newton's iteration, fewer once they have died out."""
    inverse = np.array([1.0 / taps[0]])
    while len(inverse) < length:
        known = len(inverse)
        residual = pad(convolve(taps[: 2 * known].astype(float), inverse), 2 * known)[known:]
        if known >= len(taps) and np.abs(residual).max() < 1e-11:
            break
        inverse = np.concatenate([inverse, -convolve(inverse, residual)[:known]])
    return inverse[:length]


def has_stable_inverse(response: np.ndarray) -> bool:
    """Whether a causal filter has no zero on or outside the unit circle.

    By the argument principle its phase must return to where it began. A grid too coarse to
    follow the phase counts as a no.
    """
    if np.abs(response).min() == 0:
        return False
    steps = np.angle(response[1:] / response[:-1])
    return bool(np.abs(steps).max() < 3 and abs(steps.sum()) < np.pi / 2)


def prediction_error_filter(spectrum: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The factorisation spectrum ≈ Q R Q* with Q monic, causal and stably invertible.

    `spectrum` has shape (frequency, m, m). Returns the taps of Q⁻¹, with shape (m, m, order + 1),
    and R. They solve the Yule-Walker equations, and converge to the factors as `order` grows.
    """
    m = spectrum.shape[1]
    covariance = np.fft.irfft(spectrum, axis=0)
    lags = np.arange(order)
    gram = covariance[lags[None, :] - lags[:, None]].transpose(0, 2, 1, 3).reshape(order * m, -1)
    cross = covariance[1 : order + 1].transpose(1, 0, 2).reshape(m, -1)
    ridge = 1e-10 * np.diag(np.diag(gram))
    weights = np.linalg.solve(gram + ridge, cross.T).T
    past = weights.reshape(m, order, m).transpose(0, 2, 1)
    return np.concatenate([np.eye(m)[:, :, None], -past], -1), covariance[0] - weights @ cross.T
