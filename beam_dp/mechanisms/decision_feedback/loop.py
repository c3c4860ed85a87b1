"""The decision-feedback loop.

With s the linear estimate of the counts, B the monic feedback filter and û the decisions, the
paper's detector input H₁v − H₂û equals s − (B − I)(û − s). The loop runs in that form, and holds
the corrections û − s within fixed limits. So it cannot diverge, whatever the model.
"""

import dataclasses

import numpy as np

from beam_dp.mechanisms.common.fir import RESOLUTION

LEVELS = 4  # classes of hours, from the quietest to the busiest
KNOTS = 24
_RANGES = {"counts": (0.0, np.inf), "binary": (0.0, 1.0), "sign": (-1.0, 1.0)}


@dataclasses.dataclass(frozen=True, eq=False)
class SoftDecisions:
    """The expected count given the detector input, as a piecewise linear shift of that input.

    Each of levels × channels has `KNOTS` knots, at low, low + step, and so on.
    """

    low: np.ndarray
    step: np.ndarray
    shifts: np.ndarray


def hard_decision(estimate: np.ndarray, values: str) -> np.ndarray:
    """The nearest value that a count can take."""
    if values == "sign":
        return np.where(estimate < 0, -1.0, 1.0)
    low, high = _RANGES[values]
    return np.minimum(np.maximum(np.rint(estimate), low), high)


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    taps: np.ndarray  # B: channels × channels × (order + 1)
    limits: np.ndarray  # of the corrections, per channel
    values: str
    soft: SoftDecisions | None = None  # without it, decisions are hard

    @property
    def order(self) -> int:
        return int(self.taps.shape[2] - 1)

    def run(
        self, past: np.ndarray, linear: np.ndarray, levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The corrections and the detector inputs for `linear`, the estimates s.

        All three have shape (copies, periods, channels), and `past` has the `order` corrections
        before. Copies are independent runs, which let a simulation share the loop's overhead.
        """
        copies, _, m = linear.shape
        # In units of RESOLUTION, corrections are whole and products with the taps are exact, so
        # the order in which a matrix product adds them up cannot matter.
        weights = np.rint(-self.taps[:, :, :0:-1].transpose(2, 1, 0).reshape(-1, m) * 2.0**16)
        weights *= 2.0**-16 * RESOLUTION
        history = np.concatenate([past / RESOLUTION, np.zeros(linear.shape)], axis=1)
        flat = history.reshape(copies, -1)
        inputs = np.empty(linear.shape)
        lowest, highest = _RANGES[self.values]
        floor = np.clip(lowest - linear, -self.limits, self.limits)
        ceiling = np.clip(highest - linear, -self.limits, self.limits)
        if soft := self.soft:
            tables = list(
                zip(soft.low, 1 / soft.step, np.arange(LEVELS * m).reshape(-1, m) * KNOTS)
            )
            shifts = soft.shifts.ravel()
            slopes = np.append(np.diff(shifts), 0)
        reach, order = self.order * m, self.order
        for t, level in enumerate(levels.tolist()):
            estimate = linear[:, t]
            decided = inputs[:, t] = estimate + flat[:, t * m : t * m + reach] @ weights
            if soft:
                low, density, base = tables[level]
                place = np.minimum(np.maximum((decided - low) * density, 0), KNOTS - 1) + base
                knot = place.astype(np.intp)
                decided = decided + shifts[knot] + slopes[knot] * (place - knot)
            else:
                decided = hard_decision(decided, self.values)
            change = np.minimum(np.maximum(decided - estimate, floor[:, t]), ceiling[:, t])
            np.rint(change / RESOLUTION, out=history[:, t + order])
        return history[:, order:] * RESOLUTION, inputs
