"""Exact rounded Gaussian noise from a keyed function.

A draw is round(σ·Z) for a standard normal Z. Added to an integer x it gives round(x + σ·Z), a
post-processing of the continuous Gaussian mechanism, so the tight calibration holds and no
floating-point bit depends on x.

|Z| = −Φ⁻¹(U/2), where U is uniform with endless bits and one more bit is the sign. The bits are
AES-256 of (channel, period, x, counter). Floating point settles a draw only when the first 63
bits of U, and a margin far wider than its own error, leave the rounding in no doubt. All other
draws are settled with more bits in multiple precision. So the sampler has no error to charge
to ε or δ, and its tails are not cut.
"""

import mpmath
import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from scipy.special import ndtri

from beam_dp.errors import BeamDpError
from beam_dp.privacy.keys import Key

# Past this, most draws would take the slow path.
MAX_SIGMA = 2.0**38
# Allowed relative error of the float path: over 50 times that of ndtri. A test measures it.
FLOAT_MARGIN = 2.0**-44


def draw(key: Key, channel: int, first: int, values: np.ndarray, sigma: float) -> np.ndarray:
    """The noise for the integers `values`, which a channel has in periods `first` and on."""
    if not (0 <= channel < 1 << 20 and 0 <= first < (1 << 36) - len(values)):
        raise BeamDpError("The release has run out of period numbers. Start a new one.")
    blocks = np.empty((len(values), 2), "<u8")
    blocks[:, 0] = np.arange(first, first + len(values), dtype=np.uint64) | np.uint64(channel << 36)
    blocks[:, 1] = values.astype(np.int64, copy=False).view(np.uint64)
    words = _encrypt(key, blocks)[:, 0]
    half = ((words >> np.uint64(1)).view(np.int64) + 0.5) * 2.0**-64
    z = -ndtri(half)
    scaled = sigma * z
    magnitude = np.rint(scaled)
    # The unread bits move U/2 by at most 2⁻⁶⁵, and so z by less than 2⁻⁶¹/half (Mills' ratio).
    doubt = sigma * (FLOAT_MARGIN * (1 + z) + 2.0**-61 / half)
    for i in np.flatnonzero((0.5 - np.abs(scaled - magnitude) <= doubt) | (half < 2.0**-60)):
        magnitude[i] = _settle(key, blocks[i], int(words[i]) >> 1, sigma, int(magnitude[i]))
    return magnitude.astype(np.int64) * (1 - 2 * (words & np.uint64(1)).view(np.int64))


def _encrypt(key: Key, blocks: np.ndarray) -> np.ndarray:
    # Each block is a distinct input of a keyed function, which is what ECB computes.
    cipher = Cipher(algorithms.AES(key.material), modes.ECB()).encryptor()
    return np.frombuffer(cipher.update(blocks.tobytes()), "<u8").reshape(-1, 2)


def _settle(key: Key, block: np.ndarray, prefix: int, sigma: float, guess: int) -> int:
    """The n with P(σ|Z| > n + ½) < U ≤ P(σ|Z| > n − ½), reading as many bits as that takes."""
    mp, bits = mpmath.MPContext(), 63
    for counter in range(1, 256):
        more = block ^ np.array([counter << 56, 0], "<u8")
        prefix, bits = prefix << 64 | int(_encrypt(key, more)[0, 0]), bits + 64
        mp.prec = bits + 64
        # One unit of slack at each end covers the error of erfc at this precision.
        low, high = mp.ldexp(prefix - 1, -bits), mp.ldexp(prefix + 2, -bits)
        if low <= 0:
            continue
        width = mp.sqrt(2) * sigma
        for _ in range(2):
            edges = (mp.mpf(2 * guess + side) / 2 / width for side in (1, -1))
            below, above = map(mp.erfc, edges)
            if below < low and high < above:
                return guess
            guess = int(mp.nint(width * mp.erfinv(1 - low)))
    raise AssertionError("16,000 random bits matched a rounding threshold")
