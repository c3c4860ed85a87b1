"""Exact integer convolution at the speed of the FFT.

Exact results do not depend on the algorithm, the machine or the split into blocks. The
pre-filter needs that for privacy, and the post-filters for repeatable bytes.
"""

import numpy as np

# A float64 FFT convolution of length 2ⁿ errs by less than 13·n·2⁻⁵³·‖x‖₂‖y‖₂ (Percival, "Rapid
# multiplication modulo the sum and difference of highly composite numbers", 2003). Below this
# product of norms the error is under 0.04 for n ≤ 26, so rounding restores the integers.
_EXACT_NORMS = 2.0**40
_DIRECT_PRODUCTS = 1 << 16


def fft_size(least: int) -> int:
    """The smallest power of two that is at least `least`."""
    return 1 << max(int(least) - 1, 1).bit_length()


def split_digit(values: np.ndarray, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """(high, low) with values = high·2^bits + low and |low| ≤ 2^(bits−1)."""
    high = (values + (1 << (bits - 1))) >> bits
    return high, values - (high << bits)


def frames(signal: np.ndarray, taps: int, size: int) -> np.ndarray:
    """Overlapping frames of the last axis, for overlap-save filtering with `taps` taps."""
    step = size - taps + 1
    count = -(-(signal.shape[-1] - taps + 1) // step)
    padded = np.zeros((*signal.shape[:-1], count * step + taps - 1))
    padded[..., : signal.shape[-1]] = signal
    return np.lib.stride_tricks.sliding_window_view(padded, size, axis=-1)[..., ::step, :]


def frame_size(taps: int, outputs: int) -> int:
    return min(fft_size(taps + outputs - 1), fft_size(max(4 * taps, 1024)))


def unframe(spectra: np.ndarray, taps: int, outputs: int) -> np.ndarray:
    """The rounded time signal of filtered frames."""
    valid = np.rint(np.fft.irfft(spectra)[..., taps - 1 :])
    return valid.reshape(*valid.shape[:-2], -1)[..., :outputs]


def lead_in(window: np.ndarray, taps: int, outputs: int) -> np.ndarray:
    """The samples that the last `outputs` outputs need. Those before `window` are zero."""
    missing = outputs + taps - 1 - window.shape[-1]
    if missing <= 0:
        return window[..., -missing:]
    return np.concatenate([np.zeros((*window.shape[:-1], missing), window.dtype), window], -1)


def convolve_exactly(window: np.ndarray, taps: np.ndarray, outputs: int) -> np.ndarray:
    """The last `outputs` values of the causal filter `taps` run over `window`, all in int64.

    The caller makes sure that the result fits in 63 bits.
    """
    taps = taps[: len(window)]
    signal = lead_in(window, len(taps), outputs)
    if len(taps) * outputs <= _DIRECT_PRODUCTS or min(len(taps), outputs) <= 8:
        return np.convolve(signal, taps, "valid")
    size = frame_size(len(taps), outputs)
    pieces = frames(signal, len(taps), size)
    signal_norm = np.sqrt(np.einsum("ij,ij->i", pieces, pieces).max())
    taps_norm = np.linalg.norm(taps.astype(float))
    if signal_norm * taps_norm < _EXACT_NORMS:
        spectra = np.fft.rfft(pieces) * np.fft.rfft(taps, size)
        return unframe(spectra, len(taps), outputs).astype(np.int64)
    # Too large for exact floats: halve the bits of the larger operand.
    split_signal = signal_norm >= taps_norm
    larger = signal if split_signal else taps
    bits = max(int(np.abs(larger).max()).bit_length() // 2, 1)
    high, low = (
        convolve_exactly(part, taps, outputs)
        if split_signal
        else convolve_exactly(signal, part, outputs)
        for part in split_digit(larger, bits)
    )
    return (high << bits) + low
