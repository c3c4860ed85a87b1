"""The causal Wiener filter, for many independent blocks of channels at once.

Arrays have shape (block, frequency or tap, rows, columns). The signal is in units of its noise.
"""

import dataclasses

import numpy as np

from beam_dp import spectra

_MOST_STEPS = 400


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a * b if b.shape[-2:] == (1, 1) else a @ b


def inverse(matrices: np.ndarray) -> np.ndarray:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


@dataclasses.dataclass(frozen=True)
class Problem:
    """Estimate `wanted`·x from `gain`·x + w, where x has the spectrum `spectrum`."""

    wanted: np.ndarray  # F, with its delay
    spectrum: np.ndarray  # P_u
    gain: np.ndarray  # the diagonal of G: (block, frequency, m)
    noise: np.ndarray | float = 1.0  # the diagonal of w's spectrum

    @property
    def size(self) -> int:
        return 2 * (self.spectrum.shape[1] - 1)

    def misfit(self, response: np.ndarray) -> np.ndarray:
        """F − HG."""
        return self.wanted - response * self.gain[:, :, None, :]

    def error_spectrum(self, taps: np.ndarray) -> np.ndarray:
        """The spectrum of the errors of the filter with these taps."""
        response = np.fft.rfft(taps, self.size, axis=1)
        misfit = self.misfit(response)
        noisy = response * np.expand_dims(self.noise * np.ones(self.gain.shape), 2)
        return misfit @ self.spectrum @ adjoint(misfit) + noisy @ adjoint(response)

    def errors(self, taps: np.ndarray) -> np.ndarray:
        """The mean square error of each block and output."""
        diagonal = np.einsum("bfpp->bpf", self.error_spectrum(taps)).real
        return spectra.grid_mean(diagonal)

    def solve(self, start: np.ndarray, tolerance: float = 1e-5) -> np.ndarray:
        """The best causal taps of the length of `start`, which is a first guess.

        They solve the Wiener-Hopf equations [H·P_v]₊ = [P_yv]₊, whose limit for long taps is the
        paper's H = [P_yv·L⁻*]₊·P_e⁻¹·L⁻¹. Conjugate gradients, preconditioned with P_v⁻¹, need
        only FFTs and no spectral factor. They stop within about `tolerance` of the least error.
        """
        length, m = start.shape[1], start.shape[3]
        cross = self.spectrum * self.gain.conj()[:, :, None, :]
        signal = self.gain[..., None] * cross
        signal[..., range(m), range(m)] += self.noise
        whitening = inverse(signal)

        def causal(response: np.ndarray) -> np.ndarray:
            return np.fft.irfft(response, axis=1)[:, :length]

        def times(taps: np.ndarray, matrix: np.ndarray) -> np.ndarray:
            return causal(product(np.fft.rfft(taps, self.size, axis=1), matrix))

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.einsum("blpm,blpm->bp", a, b)[:, None, :, None]

        taps, error = start.copy(), self.errors(start)[:, None, :, None]
        residual = causal(product(self.wanted, cross)) - times(taps, signal)
        direction = times(residual, whitening)
        excess = dot(residual, direction)
        for _ in range(_MOST_STEPS):
            if (excess <= tolerance * error).all():
                break
            image = times(direction, signal)
            step = excess / np.maximum(dot(direction, image), 1e-300)
            taps += step * direction
            residual -= step * image
            error = np.maximum(error - step * excess, 1e-14 * error)
            whitened = times(residual, whitening)
            previous, excess = excess, dot(residual, whitened)
            direction = whitened + excess / np.maximum(previous, 1e-300) * direction
        return taps

    def gradient(self, taps: np.ndarray) -> np.ndarray:
        """q such that changing log G by d changes the total error by the mean of Re Σ q·d.

        At the best taps, their own change has no first-order effect.
        """
        response = np.fft.rfft(taps, self.size, axis=1)
        weighted = product(self.misfit(response), self.spectrum)
        return -2 * self.gain * (weighted.conj() * response).sum(axis=2)
