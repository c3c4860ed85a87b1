"""Learns the joint second-order statistics of the deviations from the profile."""

import dataclasses
import itertools

import numpy as np

from beam_dp import spectra
from beam_dp.models.model import Dynamics, lag_basis
from beam_dp.spec.clock import DAY

Lags = list[tuple[int, int]]

_LARGEST_GROUP = 24
_LONGEST_LAG = 2048
_VARIANCE_FLOOR = 1e-4
# Ridge on the lags of other zones, as a share of each regressor's own energy.
_CROSS_SHRINKAGE = (1e-3, 1e-2, 1e-1, 1.0, 10.0, 1e4)
_OWN_SHRINKAGE = 1e-4


def lag_ranges(period: int, periods: int) -> Lags:
    """Ranges that widen with the lag, up to a day, and then fine ones around a day."""
    day = DAY // period
    reach = min(max(day, 24), periods // 8, _LONGEST_LAG)
    edges = [0]
    while edges[-1] < reach:
        edges.append(min(edges[-1] + max(edges[-1] // 2, 1), reach))
    if reach == day >= 24:
        hour = day // 24
        edges = [edge for edge in edges if edge < day - 3 * hour]
        edges += [day - 3 * hour, day - hour, day + hour, day + 3 * hour, 2 * day]
    return [(low + 1, high) for low, high in itertools.pairwise(edges)]


def related_zones(series: np.ndarray) -> list[list[int]]:
    """Groups the zones, most strongly correlated first, up to a size that stays quick."""
    m, n = series.shape
    groups = {zone: [zone] for zone in range(m)}
    if m > 2000 or n < 64:
        return list(groups.values())
    coarse = series[:, : n // 8 * 8].reshape(m, -1, 8).sum(axis=2)
    coarse = coarse / np.maximum(np.linalg.norm(coarse, axis=1, keepdims=True), 1e-300)
    strength = np.triu(np.abs(coarse @ coarse.T), 1)
    pairs = np.argwhere(strength > max(0.1, 5 / np.sqrt(coarse.shape[1])))
    for a, b in pairs[np.argsort(-strength[pairs[:, 0], pairs[:, 1]], kind="stable")].tolist():
        if groups[a] is not groups[b] and len(groups[a]) + len(groups[b]) <= _LARGEST_GROUP:
            merged = sorted(groups[a] + groups[b])
            groups.update(dict.fromkeys(merged, merged))
    return [group for zone, group in groups.items() if group[0] == zone]


def _moments(series: np.ndarray, lags: Lags, first: int, stop: int) -> np.ndarray:
    """The sum over these periods of z·zᵀ, where z stacks x[t] and its lagged means."""
    order = max((last for _, last in lags), default=0)
    sums = np.cumsum(np.pad(series, ((0, 0), (order + 1, 0))), axis=1)
    total = np.zeros(2 * (len(series) * (len(lags) + 1),))
    for low in range(first + order + 1, stop + order + 1, 8192):
        high = min(low + 8192, stop + order + 1)
        stacked = np.vstack(
            [
                (sums[:, low - a : high - a] - sums[:, low - b - 1 : high - b - 1]) / (b - a + 1)
                for a, b in [(0, 0), *lags]
            ]
        )
        total += stacked @ stacked.T
    return total


def _regress(moments: np.ndarray, m: int, ranges: int, shrinkage: float) -> np.ndarray:
    """Row i holds the weights that turn z into the prediction error of zone i."""
    size = m * ranges
    gram, cross = moments[m : m + size, m : m + size], moments[m : m + size, :m]
    weights = np.eye(m, len(moments))
    for zone in range(m if size else 0):
        ridge = np.where(np.arange(size) % m == zone, _OWN_SHRINKAGE, shrinkage)
        ridged = gram + np.diag(ridge * gram.diagonal() + 1e-9)
        weights[zone, m : m + size] = -np.linalg.solve(ridged, cross[:, zone])
    return weights


def _error_covariance(weights: np.ndarray, moments: np.ndarray) -> np.ndarray:
    # The added diagonal keeps copies of a zone, and dead zones, from making it singular.
    covariance = weights @ moments @ weights.T
    return (covariance + covariance.T) / 2 + np.diag(1e-3 * covariance.diagonal() + _VARIANCE_FLOOR)


def _dynamics(zones: list[int], lags: Lags, moments: np.ndarray, shrinkage: float) -> Dynamics:
    m = len(zones)
    weights = _regress(moments, m, len(lags), shrinkage)
    matrices = -weights[:, m : m * (len(lags) + 1)].reshape(m, len(lags), m).swapaxes(0, 1)
    group = Dynamics(tuple(zones), tuple(lags), matrices, _error_covariance(weights, moments))
    while not group.is_stable():
        group = dataclasses.replace(group, coefficients=0.98 * group.coefficients)
    return group


def fit_dynamics(zones: list[int], residuals: np.ndarray, period: int, split: int) -> Dynamics:
    """Picks order and shrinkage on the periods from `split` on, then fits on all of them."""
    series, m, n = residuals[zones], len(zones), residuals.shape[1]
    lags = lag_ranges(period, n)
    early, late = _moments(series, lags, 0, split), _moments(series, lags, split, n)

    def held_out_error(choice: tuple[int, float]) -> float:
        weights = _regress(early / split, m, *choice)
        return float(np.linalg.slogdet(_error_covariance(weights, late / (n - split)))[1])

    orders = sorted({min(ranges, len(lags)) for ranges in (0, 1, 2, 4, 7, 10, len(lags))})
    shrinkages = _CROSS_SHRINKAGE if m > 1 else _CROSS_SHRINKAGE[:1]
    ranges, shrinkage = min(itertools.product(orders, shrinkages), key=held_out_error)
    return _dynamics(zones, lags[:ranges], (early + late) / n, shrinkage)


def dynamics_of_spectrum(zones: list[int], spectrum: np.ndarray, lags: Lags) -> Dynamics:
    """The autoregression on `lags` that best predicts a process with this real spectrum."""
    basis = spectra.frequency_response(lag_basis([(0, 0), *lags]), 2 * len(spectrum) - 2)
    products = (basis[:, None] * basis.conj()).real * spectra.grid_weights(len(spectrum))
    moments = np.tensordot(products, spectrum, 1).swapaxes(1, 2)
    return _dynamics(zones, lags, moments.reshape(len(basis) * len(zones), -1), _OWN_SHRINKAGE)
