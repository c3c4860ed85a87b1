"""Exact Gaussian and Laplace noise, in integers, from a keyed function.

A Gaussian draw is round(σ·Z) for a standard normal Z. Added to an integer x it gives
round(x + σ·Z), a post-processing of the continuous Gaussian mechanism, so the tight calibration
holds and no floating-point bit depends on x. A Laplace draw is the integer n with probability in
proportion to exp(−rate·|n|), the discrete Laplace distribution.

Both invert the tail of the magnitude at a uniform U with endless bits, and one more bit is the
sign. The bits are AES-256 of (channel, period, x, counter). Floating point settles a draw only
when the first 63 bits of U, and a margin far wider than its own error, leave no doubt. All other
draws are settled with more bits in multiple precision. So the sampler has no error to charge
to ε or δ, and its tails are not cut.
"""

import math
from collections.abc import Callable
from typing import Any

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
# At this rate, one Laplace draw in four million is not zero. Post-filters divide by its sigma.
MAX_RATE = 16.0


def laplace_sigma(rate: Any) -> Any:
    """The standard deviation of discrete Laplace noise."""
    return 1 / (math.sqrt(2) * np.sinh(rate / 2))


def laplace_rate(sigma: float) -> float:
    return 2 * math.asinh(1 / (math.sqrt(2) * sigma))


def draw(key: Key, channel: int, first: int, values: np.ndarray, sigma: float) -> np.ndarray:
    """Gaussian noise for the integers `values`, which a channel has in periods `first` and on."""
    blocks, words, half = _uniform(key, channel, first, values)
    z = -ndtri(half)
    scaled = sigma * z
    magnitude = np.rint(scaled)
    # The unread bits move U/2 by at most 2⁻⁶⁵, and so z by less than 2⁻⁶¹/half (Mills' ratio).
    doubt = sigma * (FLOAT_MARGIN * (1 + z) + 2.0**-61 / half)

    def beyond(mp: Any, n: int) -> Any:
        return mp.erfc(mp.mpf(2 * n + 1) / 2 / (mp.sqrt(2) * sigma))

    def invert(mp: Any, u: Any) -> int:
        return int(mp.nint(mp.sqrt(2) * sigma * mp.erfinv(1 - u)))

    for i in np.flatnonzero((0.5 - np.abs(scaled - magnitude) <= doubt) | (half < 2.0**-60)):
        magnitude[i] = _settle(key, blocks[i], int(words[i]), int(magnitude[i]), beyond, invert)
    return _signed(magnitude, words)


def draw_laplace(
    key: Key, channel: int, first: int, values: np.ndarray, sigma: float
) -> np.ndarray:
    """As `draw`. With q = exp(−rate), the magnitude exceeds n with probability 2qⁿ⁺¹/(1 + q)."""
    blocks, words, half = _uniform(key, channel, first, values)
    rate = laplace_rate(sigma)
    z = -np.log(half * (1 + math.exp(-rate)))
    scaled = z / rate
    magnitude = np.maximum(np.floor(scaled), 0)
    doubt = (FLOAT_MARGIN * (1 + z) + 2.0**-61 / half) / rate

    def beyond(mp: Any, n: int) -> Any:
        return 2 * mp.exp(-mp.mpf(rate) * (n + 1)) / (1 + mp.exp(-rate))

    def invert(mp: Any, u: Any) -> int:
        return int(-mp.log(u * (1 + mp.exp(-rate)) / 2) / rate)

    for i in np.flatnonzero((0.5 - np.abs(scaled - magnitude - 0.5) <= doubt) | (half < 2.0**-60)):
        magnitude[i] = _settle(key, blocks[i], int(words[i]), int(magnitude[i]), beyond, invert)
    return _signed(magnitude, words)


def _uniform(
    key: Key, channel: int, first: int, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inputs of the keyed function, its first 64 bits for each, and U/2 as a float."""
    if not (0 <= channel < 1 << 20 and 0 <= first < (1 << 36) - len(values)):
        raise BeamDpError("The release has run out of period numbers. Start a new one.")
    blocks = np.empty((len(values), 2), "<u8")
    blocks[:, 0] = np.arange(first, first + len(values), dtype=np.uint64) | np.uint64(channel << 36)
    blocks[:, 1] = values.astype(np.int64, copy=False).view(np.uint64)
    words = _encrypt(key, blocks)[:, 0]
    return blocks, words, ((words >> np.uint64(1)).view(np.int64) + 0.5) * 2.0**-64


def _signed(magnitude: np.ndarray, words: np.ndarray) -> np.ndarray:
    return magnitude.astype(np.int64) * (1 - 2 * (words & np.uint64(1)).view(np.int64))


def _encrypt(key: Key, blocks: np.ndarray) -> np.ndarray:
    # Each block is a distinct input of a keyed function, which is what ECB computes.
    cipher = Cipher(algorithms.AES(key.material), modes.ECB()).encryptor()
    return np.frombuffer(cipher.update(blocks.tobytes()), "<u8").reshape(-1, 2)


def _settle(
    key: Key,
    block: np.ndarray,
    word: int,
    guess: int,
    beyond: Callable[[Any, int], Any],
    invert: Callable[[Any, Any], int],
) -> int:
    """The n with beyond(n) < U ≤ beyond(n − 1), reading as many bits as that takes."""
    mp, prefix, bits = mpmath.MPContext(), word >> 1, 63
    for counter in range(1, 256):
        more = block ^ np.array([counter << 56, 0], "<u8")
        prefix, bits = prefix << 64 | int(_encrypt(key, more)[0, 0]), bits + 64
        mp.prec = bits + 64
        # One unit of slack at each end covers the error of `beyond` at this precision.
        low, high = mp.ldexp(prefix - 1, -bits), mp.ldexp(prefix + 2, -bits)
        if low <= 0:
            continue
        for _ in range(2):
            if beyond(mp, guess) < low and high < beyond(mp, guess - 1):
                return guess
            guess = invert(mp, low)
    raise AssertionError("16,000 random bits matched a rounding threshold")
