"""Learns each zone's daily and weekly profile, with as much detail as unseen days support."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

from beam_dp import spectra
from beam_dp.models.model import Profile
from beam_dp.spec.clock import DAY, MINUTE

_FOLDS = 5  # coprime with 7, so that every fold has every day of the week
_WIDTHS = (0.1, 1.0, 4.0)  # of the smoothing, in slots
_DAY_KINDS = ([0] * 7, [0, 0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 0, 1, 2], list(range(7)))


def _candidates(sums: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Profiles from a constant up to one of its own for every day of the week."""
    broader = np.full(sums.shape, sums.sum() / max(seen.sum(), 1))
    found = [broader]
    for kinds in map(np.array, _DAY_KINDS):
        alike = (kinds[:, None] == kinds[None, :]).astype(float)
        pooled = np.array([(alike @ each.reshape(7, -1)).ravel() for each in (sums, seen)])
        for width in _WIDTHS:
            total, weight = gaussian_filter1d(pooled, width, mode="wrap")
            # A slot that was never seen takes the value of the broader profile.
            found.append((total + 1e-6 * broader) / (weight + 1e-6))
        broader = found[-2]
    return np.array(found)


def fit_profile(
    counts: np.ndarray,
    times: np.ndarray,
    period: int,
    timezone: str,
    valid: np.ndarray,
    lenses: list[np.ndarray] | None = None,
) -> tuple[Profile, np.ndarray]:
    """The profile, and the residuals of each day against a profile learnt without that day.

    Errors are judged after each zone's filter in `lenses`, if given: counts recovered from a
    private signal are trustworthy only where its pre-filter is strong.
    """
    slots_per_day = max(DAY // max(period, 15 * MINUTE), 1)
    profile = Profile(np.zeros((len(counts), 7 * slots_per_day)), period, timezone)
    slots, size = profile.slots(times), 7 * slots_per_day
    stretch = max(min(DAY // period, len(times) // _FOLDS), 1)
    cell = np.arange(len(times)) // stretch % _FOLDS * size + slots
    residuals = np.zeros(counts.shape)
    for zone, (row, usable) in enumerate(zip(counts, valid)):
        sums, seen = (
            np.bincount(cell, weights, _FOLDS * size).reshape(_FOLDS, size)
            for weights in (row * usable, usable)
        )
        unseen = np.hstack(
            [_candidates(sums.sum(0) - s, seen.sum(0) - n) for s, n in zip(sums, seen)]
        )
        errors = (row - np.take(unseen, cell, axis=1)) * usable
        judged = errors if lenses is None else spectra.convolve(errors, lenses[zone])[:, : len(row)]
        weights = _best_mix(judged @ judged.T)
        profile.means[zone] = weights @ _candidates(sums.sum(0), seen.sum(0))
        residuals[zone] = weights @ errors
    return profile, residuals


def _best_mix(gram: np.ndarray) -> np.ndarray:
    """Weights w ≥ 0 that add up to 1 and minimise wᵀ·gram·w."""
    ridged = gram / max(gram.diagonal().max(), 1e-300) + 1e-8 * np.eye(len(gram))
    factor = np.linalg.cholesky(ridged)
    weights, _ = nnls(factor.T, np.linalg.solve(factor, np.ones(len(gram))), maxiter=1000)
    return weights / weights.sum()
