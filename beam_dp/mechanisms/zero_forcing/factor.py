"""The best zero-forcing pre-filter for one zone (Theorem 6), as integer taps."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from beam_dp import spectra
from beam_dp.convolution import fft_size
from beam_dp.mechanisms.common.target import Entry
from beam_dp.privacy.bounds import Bounds
from beam_dp.privacy.sensitivity import column_bound, visits_bound

TAP_NORM = 2.0**16
LONGEST_INVERSE = 1 << 22
_WINDOWS = 8  # G is this many times as long as F's main part
_LONGEST = 1 << 18
# |F| is held above one of these shares of its mean, so that G has a stable inverse.
_FLOORS = (1e-3, 1e-2, 1e-1, 1.0)
_ROUNDS, _TRIAL_WORK = 40, 1 << 26
_FLATTENINGS = (0.05, 0.1, 0.2, 0.35, 0.5, 0.75)  # powers of |F| to try between G = I and the root


@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    taps: np.ndarray
    sensitivity: float  # Δ², for one event per visit
    gain: float  # ‖F/G‖₂²
    load: np.ndarray  # W, as taps: near this G, Δ² is about the mean of W·|G|²


def to_integers(taps: np.ndarray) -> np.ndarray:
    return spectra.trim(np.rint(taps * (TAP_NORM / np.linalg.norm(taps))), 0).astype(np.int64)


def identity(privacy: Bounds) -> np.ndarray:
    """G = I. Gaussian noise is rounded, so it needs a finer unit than one event."""
    return np.ones(1, np.int64) if privacy.noise == "laplace" else to_integers(np.ones(1))


def column_power(entries: Sequence[Entry], size: int, differenced: bool = False) -> np.ndarray:
    """|Fᵢ|₂² on a grid. For a column with a running total, that of its increments."""
    power = np.zeros(size // 2 + 1)
    for weight, shape in entries:
        taps = np.convolve(shape.taps, [1, -1]) if differenced and not shape.horizon else shape.taps
        power += weight**2 * np.abs(spectra.frequency_response(taps, size)) ** 2
    return power


def _root_of_sum(periods: int, exponent: float) -> np.ndarray:
    """The taps of (1 − z⁻¹)^−exponent."""
    return np.cumprod(np.append(1, 1 - (1 - exponent) / np.arange(1, periods)))


def _worst_visits(autocorrelation: np.ndarray, privacy: Bounds) -> np.ndarray:
    """The signed weight of each lag in a greedy version of the bound on repeat visits."""
    weights = np.zeros(len(autocorrelation))
    weights[0] = privacy.visits_per_zone
    free = np.abs(autocorrelation)
    free[: privacy.min_gap] = 0
    pairs, lags = privacy.visits_per_zone - 1, np.flatnonzero(free > 1e-9 * autocorrelation[0])
    for lag in lags[np.argsort(-free[lags], kind="stable")].tolist():
        if not pairs:
            break
        if free[lag]:
            weights[lag], pairs = 2 * pairs * np.sign(autocorrelation[lag]), pairs - 1
            free[max(lag - privacy.min_gap + 1, 0) : lag + privacy.min_gap] = 0
    return weights


def _trial_bound(autocorrelation: np.ndarray, visits: int, gap: int) -> float:
    """`visits_bound`, which only ranks trials here. Where that takes long, each stretch of `gap`
    lags gives its largest, as if any of those were far enough apart."""
    if gap == 1 or len(autocorrelation) * min(visits, len(autocorrelation) // gap) <= _TRIAL_WORK:
        return visits_bound(autocorrelation, visits, gap)
    peaks = np.maximum.reduceat(np.abs(autocorrelation), np.arange(0, len(autocorrelation), gap))
    return visits_bound(peaks, visits, 1)


def load_spectrum(load: np.ndarray, size: int) -> np.ndarray:
    return np.maximum(spectra.frequency_response(load, size).real, 0.02 * load[0])


def _judged(entries: Sequence[Entry]) -> list[Entry]:
    return [(weight, shape.like or shape) for weight, shape in entries]


def noise_gain(entries: Sequence[Entry], taps: np.ndarray, horizon: int | None) -> float:
    inverse = spectra.series_inverse(taps, horizon or 8 * len(taps) + 4096)
    total = 0.0
    for weight, shape in _judged(entries):
        ramp = np.cumsum(spectra.convolve(shape.response(), inverse)[:horizon] ** 2)
        total += weight**2 * float(ramp.mean() if shape.horizon else ramp[-1])
    return total


def plain_factor(entries: Sequence[Entry], privacy: Bounds) -> Factor:
    """No pre-filter. For Laplace noise that is the best, as |G| ≤ ‖g‖₁ at every frequency."""
    taps, visits = identity(privacy), privacy.visits_per_zone
    horizon = max(shape.horizon or 0 for _, shape in entries) or None
    squared = float(taps[0]) ** 2 * (visits**2 if privacy.noise == "laplace" else visits)
    return Factor(taps, squared, noise_gain(entries, taps, horizon), np.ones(1))


def best_factor(entries: Sequence[Entry], privacy: Bounds) -> Factor:
    """|G|² = |F|₂, minimum phase.

    With repeat visits the worst person's visits have a spectrum W, Δ² is the mean of W·|G|², and
    the same argument gives |G|² = |F|₂/√W. As the worst W depends on G, the two are played
    against each other, and the G with the least error under the proved bound is kept. Many
    visits call for a flatter G, so the powers of |F| down to G = I are tried as well.
    """
    horizon, entries = max(shape.horizon or 0 for _, shape in entries) or None, _judged(entries)
    main = max(len(spectra.trim(shape.taps, 1e-3)) for _, shape in entries)
    visits, gap = privacy.visits_per_zone, privacy.min_gap
    length = min(_WINDOWS * max(main, 4), _LONGEST)
    size = fft_size(max(8 * length, 1024))
    power = column_power(entries, size, differenced=bool(horizon))

    def shaped(load: np.ndarray, exponent: float = 1) -> np.ndarray:
        weighted = (power / load_spectrum(load, size)) ** exponent
        summing = _root_of_sum(horizon, exponent / 2) if horizon else np.ones(1)
        level = spectra.grid_mean(np.sqrt(weighted))
        for floor in _FLOORS:
            taps = spectra.minimum_phase(np.sqrt(weighted + (floor * level) ** 2), length)
            if _inverts_well(to_integers(taps)):
                return spectra.convolve(taps, summing)[:horizon]
        return summing

    def error(taps: np.ndarray, autocorrelation: np.ndarray) -> float:
        return _trial_bound(autocorrelation, visits, gap) * noise_gain(entries, taps, horizon)

    load = np.ones(1)
    taps = shaped(load)
    if visits > 1:
        least, loads = np.inf, [visits * load]
        for _ in range(_ROUNDS if max(size, horizon or 0) <= 1 << 16 else _ROUNDS // 5):
            mean_load = np.mean([spectra.pad(each, len(loads[-1])) for each in loads], axis=0)
            trial = shaped(mean_load)
            autocorrelation = _autocorrelation(trial)
            if (found := error(trial, autocorrelation)) < least:
                least, taps, load = found, trial, mean_load
            loads.append(_worst_visits(autocorrelation, privacy))
        for trial in (shaped(np.ones(1), exponent) for exponent in _FLATTENINGS):
            if (found := error(trial, _autocorrelation(trial))) < least:
                least, taps = found, trial
    taps = to_integers(taps)
    bound = column_bound({0: taps}, visits, gap, {})
    best = Factor(taps, bound, noise_gain(entries, taps, horizon), load)
    plain = dataclasses.replace(plain_factor(entries, privacy), load=load)
    return plain if plain.sensitivity * plain.gain < (1 - 1e-9) * bound * best.gain else best


def _autocorrelation(taps: np.ndarray) -> np.ndarray:
    return spectra.convolve(taps, taps[::-1])[len(taps) - 1 :]


def _inverts_well(taps: np.ndarray) -> bool:
    """Whether 1/G dies out within some tens of G's length: no zero is near the unit circle."""
    if taps[0] == 0:
        return False
    radius = np.exp(-25 / min(64 * len(taps), LONGEST_INVERSE))
    widened = taps / radius ** np.arange(len(taps))
    return spectra.has_stable_inverse(np.fft.rfft(widened, fft_size(32 * len(taps))))
