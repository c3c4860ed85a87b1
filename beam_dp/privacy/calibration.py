"""How much Gaussian noise a guarantee needs, and what guarantee a noise level gives.

A mechanism with sensitivity Δ and noise σ is summed up by its shift μ = Δ/σ. It is (ε, δ)-private
exactly when δ ≥ Φ(μ/2 − ε/μ) − e^ε·Φ(−μ/2 − ε/μ) (Balle and Wang, 2018, Theorem 8). Gaussian
mechanisms compose to one with μ = √Σμᵢ² (Dong, Roth and Su, 2022, Corollary 3.3).
"""

import functools
import math
from collections.abc import Callable, Iterable
from statistics import NormalDist

import mpmath

# A context of our own: others may change the precision of the global one.
_MP = mpmath.MPContext()
_MP.dps = 60
_FLOAT_ERROR = 1e-11  # relative, of the two terms of δ
_LARGEST_EXPONENT = 500  # up to which e^ε times an underflow is far below any δ


def delta_at(epsilon: float, shift: float) -> float:
    """The least δ for which a Gaussian mechanism with this shift is (ε, δ)-private."""
    mu, eps = _MP.mpf(shift), _MP.mpf(epsilon)
    return float(_MP.ncdf(mu / 2 - eps / mu) - _MP.exp(eps) * _MP.ncdf(-mu / 2 - eps / mu))


def _least(holds: Callable[[float], bool]) -> float:
    """The least positive x for which a monotone condition holds, rounded up."""
    low, high = 2.0**-40, 2.0**60
    while high / low > 1 + 1e-12:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def kappa(epsilon: float, delta: float) -> float:
    """The paper's κ (Theorem 1): sufficient, and larger than necessary."""
    k = -NormalDist().inv_cdf(delta)
    return (k + math.sqrt(k * k + 2 * epsilon)) / (2 * epsilon)


@functools.lru_cache(maxsize=256)
def noise_multiplier(epsilon: float, delta: float, calibration: str = "tight") -> float:
    """The noise's standard deviation per unit of sensitivity."""
    tight = _least(lambda sigma: delta_at(epsilon, 1 / sigma) < delta)
    return max(kappa(epsilon, delta), tight) if calibration == "kappa" else tight


@functools.lru_cache(maxsize=4096)
def epsilon_at(delta: float, shift: float) -> float:
    """The least ε for which a Gaussian mechanism with this shift is (ε, δ)-private."""
    if shift <= 0 or delta_at(0, shift) <= delta:
        return 0.0
    return _least(lambda epsilon: _is_private(epsilon, delta, shift))


def _is_private(epsilon: float, delta: float, shift: float) -> bool:
    """Floats settle all but the close cases, far more quickly. A ledger asks thousands of times."""
    if epsilon < _LARGEST_EXPONENT:
        first = math.erfc((epsilon / shift - shift / 2) / math.sqrt(2)) / 2
        second = math.exp(epsilon) * math.erfc((epsilon / shift + shift / 2) / math.sqrt(2)) / 2
        if abs(first - second - delta) > _FLOAT_ERROR * first:
            return first - second < delta
    return delta_at(epsilon, shift) <= delta


def compose(shifts: Iterable[float]) -> float:
    return math.sqrt(math.fsum(shift * shift for shift in shifts))
