"""Ridge regression whose ridges are learnt from the data, by their evidence (MacKay, 1992)."""

import numpy as np

_DAMPING = 0.5  # parameters' worth of weight that a ridge's present value has


def fit(
    gram: np.ndarray,
    cross: np.ndarray,
    squares: np.ndarray,
    count: float,
    priors: tuple[np.ndarray, np.ndarray],
    ridges: np.ndarray,
    rounds: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Solves a stack of problems, given XᵀX, Xᵀy and yᵀy for each. Returns weights and ridges.

    `priors` has each feature's kind, and its share of that kind's ridge. A row of `ridges` has one
    for each kind, and last the variance of the residual, which is taken to be 1 or more.
    """
    kinds, shares = priors
    members, diagonal = np.eye(ridges.shape[1] - 1)[kinds], np.arange(len(kinds))
    for _ in range(rounds):
        penalty = ridges[:, kinds] * shares * ridges[:, -1:]
        ridged = gram.copy()
        ridged[:, diagonal, diagonal] = gram[:, diagonal, diagonal] * (1 + 1e-11) + penalty
        inverse = np.linalg.inv(ridged)
        weights = (inverse @ cross[:, :, None])[:, :, 0]
        settled = np.clip(1 - penalty * inverse[:, diagonal, diagonal], 0, 1)
        missed = squares + (weights * ((gram @ weights[:, :, None])[:, :, 0] - 2 * cross)).sum(1)
        size = (weights**2 * shares) @ members + _DAMPING / ridges[:, :-1]
        variance = np.maximum(missed / np.maximum(count - settled.sum(axis=1), 1), 1)
        ridges = np.c_[np.clip((settled @ members + _DAMPING) / size, 1e-24, 1e6), variance]
    return weights, ridges
