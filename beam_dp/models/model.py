"""A model of the counts: a weekly mean, and a vector autoregression for the rest."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from beam_dp import spectra
from beam_dp.convolution import fft_size
from beam_dp.errors import BeamDpError, listing
from beam_dp.spec.clock import (
    WEEK,
    format_duration,
    format_instant,
    hour_slots,
    time_of_week,
)
from beam_dp.spec.types import Spec

HOUR_SLOTS = 48  # the hours of a working day, then those of a weekend day


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """The expected count per period: zones × equal slots of the local week, from Monday on."""

    means: np.ndarray
    period: int
    timezone: str

    def _time_of_week(self, times: np.ndarray) -> np.ndarray:
        # The middle of a period stays in its slot when the clocks change.
        return time_of_week(times + self.period // 2, self.timezone)

    def slots(self, times: np.ndarray) -> np.ndarray:
        return self._time_of_week(times) * self.means.shape[1] // WEEK

    def at(self, times: np.ndarray) -> np.ndarray:
        """Zones × the periods that start at `times`."""
        return np.take(self.means, self.slots(times), axis=1)

    def hour_slots(self, times: np.ndarray) -> np.ndarray:
        """A coarser clock, on which errors and decisions are calibrated."""
        return hour_slots(times + self.period // 2, self.timezone)

    def of(self, zones: Sequence[int]) -> Profile:
        return dataclasses.replace(self, means=self.means[list(zones)])


@dataclasses.dataclass(frozen=True, eq=False)
class Dynamics:
    """Zones that move together: x[t] = Σₖ Aₖ·mean(x[t − fromₖ] … x[t − toₖ]) + e[t].

    x is the count less its profile. Averaging over ranges of lags gives a long memory for few
    parameters.
    """

    zones: tuple[int, ...]
    lags: tuple[tuple[int, int], ...]
    coefficients: np.ndarray  # lags × zones × zones
    covariance: np.ndarray  # of e

    @property
    def order(self) -> int:
        return max((last for _, last in self.lags), default=0)

    def matrices(self) -> np.ndarray:
        """Entry k is the matrix of x[t − k]; entry 0 is zero."""
        return np.tensordot(lag_basis(self.lags).T, self.coefficients, 1)

    def _whitening(self, size: int) -> np.ndarray:
        basis = spectra.frequency_response(lag_basis(self.lags), size)
        return np.eye(len(self.zones)) - np.tensordot(basis.T, self.coefficients, 1)

    def spectrum(self, size: int) -> np.ndarray:
        """The paper's P_u, with shape (frequency, zones, zones)."""
        shaping = np.linalg.inv(self._whitening(size))
        return shaping @ self.covariance @ shaping.conj().swapaxes(1, 2)

    def is_stable(self) -> bool:
        m, order = len(self.zones), self.order
        if not order:
            return True
        if m * order <= 200:
            companion = np.eye(m * order, k=-m)
            companion[:m] = np.hstack(list(self.matrices()[1:]))
            return bool(np.abs(np.linalg.eigvals(companion)).max() < 1 - 1e-9)
        size = fft_size(16 * order)
        sizes = (size, 8 * size) if size * m * m <= 1 << 22 else (size,)
        return any(spectra.has_stable_inverse(np.linalg.det(self._whitening(n))) for n in sizes)


def lag_basis(lags: Sequence[tuple[int, int]]) -> np.ndarray:
    """For each range of lags, the taps that average over it."""
    basis = np.zeros((len(lags), max((last for _, last in lags), default=0) + 1))
    for row, (first, last) in zip(basis, lags):
        row[first : last + 1] = 1 / (last - first + 1)
    return basis


@dataclasses.dataclass(frozen=True, eq=False)
class Holdout:
    """The end of the public history, and the profile learnt without it."""

    start: int
    counts: np.ndarray
    profile: Profile

    @property
    def times(self) -> np.ndarray:
        return self.start + np.arange(self.counts.shape[1]) * self.profile.period


@dataclasses.dataclass(frozen=True, eq=False)
class Armax:
    """The paper's forecast: y[t] = Σ aᵢ·y[t − i] + b0·u[t] + b1·u[t − 2], over all zones u."""

    weights: dict[str, float]  # of the zones whose sum is forecast
    first: int
    last: int
    a: np.ndarray
    b: np.ndarray  # zones × (b0, b1)


@dataclasses.dataclass(frozen=True, eq=False)
class CountModel:
    """Public knowledge of the counts."""

    zones: tuple[str, ...]
    profile: Profile
    groups: tuple[Dynamics, ...]
    values: str = "counts"
    sensors: dict[str, list[str]] | None = None
    history: tuple[int, int] | None = None  # the raw events that it was fitted on
    holdout: Holdout | None = None
    armax: tuple[Armax, ...] = ()
    source: str = "the model"
    private: bool = True  # false if it was fitted on a signal with a known seed

    def for_spec(self, spec: Spec) -> CountModel:
        """This model with the zone numbers of `spec`. Refuses one that does not suit it."""
        names = list(spec.zones)
        used = {names[z] for output in spec.outputs for term in output.terms for z in term.zones}
        if missing := sorted(used - set(self.zones)):
            raise self._unsuited(f"it lacks the zones {listing(missing)}")
        if unknown := sorted(set(self.zones) - set(names)):
            raise self._unsuited(f"its zones {listing(unknown)} are not in the spec")
        for zone, sensors in (self.sensors or {}).items():
            if zone in used and set(sensors) != set(spec.zones[zone]):
                raise self._unsuited(f"its zone '{zone}' has other sensors ({listing(sensors)})")
        if self.profile.period != spec.time.period:
            own, wanted = map(format_duration, (self.profile.period, spec.time.period))
            raise self._unsuited(f"its period is {own}, and the spec's is {wanted}")
        if self.history:
            refuse_overlap(self.history, spec, self.source)
        numbers = {name: number for number, name in enumerate(names)}
        places = [numbers[zone] for zone in self.zones]

        def spread(rows: np.ndarray) -> np.ndarray:
            result = np.zeros((len(spec.series), *rows.shape[1:]), rows.dtype)
            result[places] = rows
            return result

        def spread_profile(profile: Profile) -> Profile:
            return dataclasses.replace(profile, means=spread(profile.means))

        held = self.holdout
        return dataclasses.replace(
            self,
            zones=tuple(names),
            profile=spread_profile(self.profile),
            groups=tuple(
                dataclasses.replace(group, zones=tuple(places[z] for z in group.zones))
                for group in self.groups
            ),
            holdout=held and Holdout(held.start, spread(held.counts), spread_profile(held.profile)),
            armax=tuple(
                dataclasses.replace(each, b=spread(each.b)[: len(names)]) for each in self.armax
            ),
        )

    def _unsuited(self, cause: str) -> BeamDpError:
        return BeamDpError(f"{self.source}: {cause}. Fit a model for this spec with `beam-dp fit`.")


def refuse_overlap(history: tuple[int, int], spec: Spec, place: str) -> None:
    clock = spec.time
    if history[1] > clock.start and (clock.stop is None or history[0] < clock.stop):
        first, last = (format_instant(time, clock.timezone) for time in history)
        raise BeamDpError(
            f"{place}: the history ({first} to {last}) overlaps the range to be released, which "
            f"starts at {clock.label(0)}. What is learnt from history has no noise, so it would "
            "leak the events that the release is to protect. Use history outside that range, or "
            "fit on a released signal with --signal."
        )
