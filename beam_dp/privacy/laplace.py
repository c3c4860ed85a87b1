"""Adds up shifts of Laplace noise with dp-accounting.

That library is given a distribution of privacy loss that is at least as revealing as the release:

- Any ε-private release is at most as revealing as randomised response with that ε.
- A shift of discrete Laplace noise is a chain of steps of one, and a step at the rate r is
  randomised response with r. Its trade-off curve lies above that of a continuous Laplace shift of
  2·ln((1 + eʳ)/2), which passes through its corner. A chain of such shifts is at most as revealing
  as their sum (Dong, Roth and Su, 2022, Theorem 2.14). This is the tighter choice at small rates.
- Continuous shifts of at most m each, which add up to n·m at most, are at most as revealing as n
  shifts of m. So a person who has to spread their events over many values reveals less.

Proof of the last point. Such shifts can be turned into n shifts of m by enlarging them, and by
moving amounts from a smaller one to a larger one. So it is enough to show that two shifts a ≥ b
with a fixed sum reveal more as d = a − b grows. An f-divergence between the two laws p and q is ∫ψ
dν, where ν is the measure √(pq) on the privacy loss ℓ, and ψ(ℓ) = e^(−ℓ/2)·f(e^ℓ). That f is convex
means ψ″ ≥ ψ/4. For one shift a, ν has the Laplace transform e^(−a/2)·(cosh as + sinh(as)/2s). In
the product of this for a and for b, the only term with d is a positive constant times cosh(ds)·(s²
− 1/4)/s². So the divergence's derivative in d is a positive constant times the integral of ψ″ − ψ/4
from −d to d, which is not negative. The δ at each ε is such a divergence, and both shifts may be
composed with any others.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

_FINE_RATE = 0.4
_FLOAT_ERROR = 1e-6  # relative, of the library's δ
_AT_ONCE = 1 << 10  # the library's memory grows with the copies that it composes in one step
_FEW_KINDS = 8


@dataclasses.dataclass(frozen=True, order=True)
class Loss:
    """A shift of continuous Laplace noise, or randomised response."""

    epsilon: float
    continuous: bool


def _stretch(rate: float) -> float:
    return 2 * math.log1p(math.expm1(rate) / 2) / rate


def as_one(epsilon: float, rate: float) -> Loss:
    """For shifts that add up to epsilon, of discrete noise with this rate at most."""
    if rate <= _FINE_RATE and rate < epsilon / 2:
        return Loss(epsilon * _stretch(rate), continuous=True)
    return Loss(epsilon, continuous=False)


def in_pieces(total: float, largest: float, rate: float) -> tuple[Loss, int]:
    """For shifts that add up to `total`, and are `largest` at most: one piece, and how many."""
    needed = math.ceil(total / largest * (1 - 1e-8))  # so that rounding adds no piece
    count = min(needed, _AT_ONCE**2)
    return Loss(max(largest, total / count) * _stretch(rate), continuous=True), count


def _library() -> Any:
    from dp_accounting.pld import privacy_loss_distribution  # slow to import

    return privacy_loss_distribution


@functools.lru_cache(maxsize=1024)
def _distribution(loss: Loss, count: int, step: float) -> Any:
    """Of so many copies of a loss. A ledger asks for the same ones again and again."""
    if count == 1:
        if loss.continuous:
            return _library().from_laplace_mechanism(
                1 / loss.epsilon, value_discretization_interval=step
            )
        return _library().from_discrete_laplace_mechanism(
            loss.epsilon, value_discretization_interval=step
        )
    batches, rest = divmod(count, _AT_ONCE)
    if count <= _AT_ONCE:
        return _distribution(loss, 1, step).self_compose(count)
    most = _distribution(loss, _AT_ONCE, step).self_compose(batches)
    return most.compose(_distribution(loss, rest, step)) if rest else most


@functools.lru_cache(maxsize=1024)
def _composed(losses: tuple[tuple[Loss, int], ...], step: float) -> Any:
    """Of several losses, in ascending order.

    The windows of a ledger differ by a few releases. So the losses are halved where their sizes
    differ in the highest binary digit, and most halves are the same as in the window before.
    """
    if len(losses) == 1:
        return _distribution(*losses[0], step)
    digits = np.array([loss.epsilon for loss, _ in losses], np.float64).view(np.int64)
    middle = int(np.argmax(digits[1:] ^ digits[:-1])) + 1
    return _composed(losses[:middle], step).compose(_composed(losses[middle:], step))


@functools.lru_cache(maxsize=1024)
def compose(losses: tuple[tuple[Loss, int], ...], gaussian_shift: float, delta: float) -> float:
    """The epsilon of so many copies of each loss, and of one Gaussian shift."""
    # The library puts losses on a grid, and errs upward. Its step is about a thousandth of their
    # spread, and such that the least loss lies on it. Among many kinds that gains nothing, and
    # would give each window of a ledger a grid of its own.
    spread = math.sqrt(gaussian_shift**2 + sum(n * loss.epsilon**2 for loss, n in losses))
    on_grid = min(loss.epsilon for loss, _ in losses) if len(losses) <= _FEW_KINDS else 1
    step = on_grid * 2.0 ** round(math.log2(spread / on_grid / 1000))
    total = _composed(losses, step)
    if gaussian_shift:
        total = total.compose(
            _library().from_gaussian_mechanism(
                1 / gaussian_shift, value_discretization_interval=step
            )
        )
    return float(total.get_epsilon_for_delta(delta * (1 - _FLOAT_ERROR)))
