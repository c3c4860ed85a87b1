"""Forecasts as causal filters of the counts, so that every mechanism can publish them."""

import numpy as np

from beam_dp import spectra
from beam_dp.errors import BeamDpError
from beam_dp.models.model import Armax, CountModel
from beam_dp.spec.filters import impulse_response
from beam_dp.spec.types import Spec, Term

_ARMAX_ORDER = 4
_LARGEST_POLE = 0.99
_RIDGE = 1e-2  # zones move together, and large weights that cancel would only amplify the noise


def predictor_taps(model: CountModel, term: Term) -> dict[int, np.ndarray]:
    """Per zone, the taps that best predict the term's deviation from the profile."""
    first, last = term.filter["from"], term.filter["to"]
    wanted = dict(zip(term.zones, term.weights))
    taps: dict[int, np.ndarray] = {}
    for group in model.groups:
        if not group.order or not wanted.keys() & set(group.zones):
            continue
        # Row i weighs x[t + last − i]. Replace each future x by its prediction, latest first.
        rows = np.zeros((last + group.order, len(group.zones)))
        rows[: last - first + 1] = [
            wanted.get(zone, 0) / (last - first + 1) for zone in group.zones
        ]
        matrices = group.matrices()[1:]
        for i in range(last):
            rows[i + 1 : i + 1 + group.order] += rows[i] @ matrices
        taps.update(zip(group.zones, rows[last:].T))
    return taps


def _named_weights(spec: Spec, term: Term) -> dict[str, float]:
    names = list(spec.zones)
    return {names[zone]: weight for zone, weight in zip(term.zones, term.weights)}


def armax_taps(model: CountModel, spec: Spec, term: Term, output: str) -> dict[int, np.ndarray]:
    wanted = (_named_weights(spec, term), term.filter["from"], term.filter["to"])
    for armax in model.armax:
        if (armax.weights, armax.first, armax.last) == wanted:
            recursion = impulse_response([1], [1, *-armax.a])
            return {z: np.convolve(recursion, [b0, 0, b1]) for z, (b0, b1) in enumerate(armax.b)}
    raise BeamDpError(
        f"{model.source} has no ARMAX filter for the output '{output}'. Run `beam-dp fit "
        "--public-history` with this spec, or use method: model."
    )


def fit_armax_outputs(spec: Spec, counts: np.ndarray) -> tuple[Armax, ...]:
    terms = dict.fromkeys(
        term
        for output in spec.outputs
        for term in output.terms
        if term.filter.type == "forecast" and term.filter["method"] == "armax"
    )
    return tuple(_fit_armax(spec, term, counts.astype(float)) for term in terms)


def _denominator(parameters: np.ndarray) -> np.ndarray:
    """A stable polynomial for any parameters, by way of reflection coefficients."""
    polynomial = np.ones(1)
    for reflection in np.tanh(parameters):
        polynomial = np.append(polynomial, 0) + reflection * np.append(0, polynomial[::-1])
    return polynomial * _LARGEST_POLE ** np.arange(len(polynomial))


def _fit_armax(spec: Spec, term: Term, counts: np.ndarray) -> Armax:
    """Minimises the error of the filter run on its own outputs, as it must be when live."""
    from scipy.optimize import minimize
    from scipy.signal import lfilter

    first, last = term.filter["from"], term.filter["to"]
    n, width = counts.shape[1] - last, last - first + 1
    if n < 4 * len(counts):
        raise BeamDpError("The history is too short for the ARMAX forecast. Give a longer one.")
    total = np.array(term.weights) @ counts[list(term.zones)]
    wanted = np.convolve(total, np.full(width, 1 / width), "valid")[first:]
    inputs = np.vstack([counts[:, :n], spectra.pad(np.pad(counts, ((0, 0), (2, 0))), n)])

    def solve(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        filtered = lfilter([1], _denominator(parameters), inputs)
        gram, cross = filtered @ filtered.T, filtered @ wanted
        b = np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + 1e-9), cross)
        return float(np.mean((wanted - b @ filtered) ** 2) / (wanted.var() + 1e-12)), b

    start = np.array([-1.0] + [0.0] * (_ARMAX_ORDER - 1))
    best = minimize(
        lambda x: solve(x)[0], start, bounds=[(-3, 3)] * _ARMAX_ORDER, options={"maxfun": 120}
    ).x
    b = solve(best)[1].reshape(2, -1).T
    return Armax(_named_weights(spec, term), first, last, -_denominator(best)[1:], b)
