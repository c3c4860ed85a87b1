"""The feedback filter B of the paper's decision-feedback mechanism."""

import numpy as np

from beam_dp import spectra
from beam_dp.mechanisms.wiener.blocks import on_grid
from beam_dp.mechanisms.wiener.solver import adjoint

# F*F is singular with fewer outputs than zones, and where F has zeros. Adding this share of its
# mean is the same as also asking, very faintly, for the counts themselves.
_REGULARISATION = 1e-3


def feedback_filter(
    error_spectrum: np.ndarray, order: int, wanted: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """The taps of B, and the error Tr(TR) that it would give were all past decisions right.

    The linear estimate's error has the spectrum Q·R·Q*. With F's taps in `wanted`, and
    F*F = S*·T·S, B is the paper's S⁻¹Q⁻¹. Without, it is the unweighted Q⁻¹, and T = I.
    """
    whitening, innovation = spectra.prediction_error_filter(error_spectrum, order)
    if wanted is None:
        return whitening, float(np.trace(innovation))
    response = on_grid(wanted, 2 * len(error_spectrum) - 2)
    weight = adjoint(response) @ response
    m = weight.shape[1]
    weight += _REGULARISATION * np.sum(wanted**2) / m * np.eye(m)
    # Transposing turns S*·T·S into the form Q·R·Q*, with Q = Sᵀ.
    transposed, t = spectra.prediction_error_filter(weight.swapaxes(1, 2), order)
    taps = spectra.convolve_matrices(transposed.swapaxes(0, 1), whitening)
    return taps, float(np.trace(t @ innovation))
